import type { Fault } from "../../lib/inboxes/inbox-store.ts";
import type { Parcel } from "../../lib/message/parcel.ts";

/** Hears of each step of a message's way through this site, once the step is on disk. */
export interface Observer {
  accepted(parcel: Parcel): void;
  /** The site at the other end of a link has acknowledged it. It had waited in the outbox since `enteredMs`. */
  sent(parcel: Parcel, peer: string, enteredMs: number): void;
  /** It was stored from a link. */
  arrived(parcel: Parcel, peer: string): void;
  /** A gRPC consumer has acknowledged it. It had been in the inbox since `enteredMs`. */
  delivered(parcel: Parcel, queue: string, enteredMs: number): void;
  failed(parcel: Parcel, fault: Fault): void;
}
