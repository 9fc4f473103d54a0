import type { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import type { Parcel } from "../message/parcel.ts";
import type { Queue } from "../routing/queue.ts";

/** One failed try by a consumer. */
export interface Attempt {
  /** The time of day, for the ledger. */
  endedAtMs: number;
  reason: string;
}

/** Why a message goes to the ledger. */
export interface Fault {
  cause: Cause;
  detail: string;
  attempts?: Attempt[];
}

/** A message that a reader has taken from its inbox and not yet settled. */
export interface Taken extends Parcel {
  /** A consumer may have seen it before this reader took it. */
  readonly redelivered: boolean;
  readonly attempts: Attempt[];
  /** On the site's clock: when it entered the inbox, and the end of its backoff (zero if none). */
  readonly enteredMs: number;
  readonly notBeforeMs: number;
}

export interface TakeLimits {
  count: number;
  /** The first message is taken whatever its size. */
  bytes: number;
  /** Only messages for one instance are wanted. A store that cannot pick them out may give the others too. */
  instanceOnly: boolean;
}

/** The one reader of an inbox in this process. The Dispatcher shares what it takes among the consumers. */
export interface InboxReader<Item extends Taken = Taken> {
  /** The next messages, if any are at hand. */
  take(limits: TakeLimits): Item[];
  /** Resolves once what has been taken would come back marked as redelivered after a crash. */
  markTaken(): Promise<void>;
  /** Removes messages for good. */
  acknowledge(items: Item[]): Promise<void>;
  /** Records a failed try. The message stays taken, and the Dispatcher delivers it again. */
  postpone(item: Item, attempts: Attempt[], notBeforeMs: number): Promise<void>;
  /** Moves a message to the site's failures. */
  fail(item: Item, fault: Fault): Promise<void>;
  /** Whatever is still taken goes back to the inbox, in its order, marked as redelivered and with its attempts. */
  close(): void;
}

export interface ReaderEvents {
  /** `take` may now give more. */
  available(): void;
  /** How many messages consumers wait for, so that a store may mark those as taken in the commit that adds them. */
  wanted?(instanceOnly: boolean): number;
  /** Everything taken has gone back to the inbox and can no longer be settled. The reader itself carries on. */
  lost(): void;
}

export interface InboxDepth {
  /** Messages not yet settled, taken ones included. */
  depth: number;
  oldestAgeMs: number;
  /** Consumers that read the store directly, not through the Router. */
  directConsumers: number;
}

/** Where a site's inboxes live. Both implementations pass one conformance suite. */
export interface InboxStore {
  /** Makes sure that an inbox exists from now on. Declaring it again changes nothing but its depth limit. */
  declare(queue: Queue, maxDepth: number): void;
  /** The inboxes that an earlier run declared and did not remove, if they exist even while empty. */
  remembered?(): Queue[];
  /** Resolves once the messages are durably in the inbox, in order. */
  put(queue: Queue, parcels: Parcel[]): Promise<void>;
  read(queue: Queue, events: ReaderEvents): InboxReader;
  /** As last known. */
  depth(queue: Queue): InboxDepth;
  /** Moves whatever the inbox still holds to the site's failures, and removes it. Its reader is closed first. */
  remove(queue: Queue, fault: Fault): Promise<void>;
}
