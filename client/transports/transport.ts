import type { FairleadError } from "../../lib/errors.ts";
import type { Verdict } from "../../lib/inboxes/shared-inbox.ts";
import type { MessageParts } from "../../lib/message/encoding.ts";
import type { InboxKind } from "../../lib/routing/queue.ts";

export const OPEN = Symbol("open");

/** A way to reach a site: `grpc()`, `amqp()` or a MemoryMesh's `at()`. Any number of clients may share one. */
export interface Transport {
  [OPEN](adapter: string): Connection;
}

/** The site has stored a message. */
export interface Receipt {
  /** The id under which it will be delivered. Empty over AMQP, where the Router mints it later. */
  readonly id: string;
  /** Its idempotency key was known, so nothing new was stored. */
  readonly duplicate: boolean;
}

export type Feature = "idempotencyKey" | "orderKey" | "leases";

/** One adapter's use of a transport. It connects when first used, and again after a failure. */
export interface Connection {
  /** Throws if the transport cannot give a feature. */
  require?(feature: Feature): void;
  /**
   * Stores an encoded PublishBatchRequest, with a result for each message. After an outage the same request comes
   * again, and must store nothing twice.
   */
  publish(request: Buffer): Promise<(Receipt | FairleadError)[]>;
  /** Resolves once the consumer is open. It ends when `signal` aborts, and what it holds goes back. */
  receive(options: ReceiveOptions, signal: AbortSignal): Promise<Session>;
  /** Throws if a reply might go to another instance of the adapter. */
  checkReplies?(): Promise<void>;
  close(): Promise<void>;
}

export interface ReceiveOptions {
  inbox: InboxKind;
  prefetch: number;
  leaseMs: number;
  instance: string;
  instanceOnly: boolean;
}

/** One consumer, for as long as its connection lasts. */
export interface Session {
  /** Waits for deliveries. Throws once the consumer has ended. */
  next(): Promise<Arrival[]>;
  /** Gives the tags that the consumer no longer held. */
  settle(verdicts: Verdict[]): Promise<number[]>;
}

export interface Arrival {
  readonly parts: MessageParts;
  readonly tag: number;
  readonly redelivered: boolean;
  readonly attempt: number;
}
