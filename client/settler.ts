import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import type { Verdict } from "../lib/inboxes/shared-inbox.ts";
import type { MessageParts } from "../lib/message/encoding.ts";
import { Signal } from "../lib/signal.ts";
import type { Arrival, Session } from "./transports/transport.ts";

/** A message in this client's hands. */
export class Delivery {
  readonly parts: MessageParts;
  /** Its lease is renewed for as long as this is set. */
  renewed = true;
  /** Resolves with whether the site took its outcome. */
  outcome: Promise<Set<number> | undefined> | undefined;

  constructor(
    readonly arrival: Arrival,
    private readonly settler: Settler,
  ) {
    this.parts = arrival.parts;
  }

  /** False once it is settled, or has gone back to its inbox. */
  get held(): boolean {
    return this.settler.held.has(this.arrival.tag);
  }

  /** Only the first outcome counts. */
  settle(outcome: Outcome, reason?: string, delayMs?: number): void {
    if (this.outcome !== undefined) return;
    this.outcome = this.settler.add(this.arrival.tag, outcome, reason, delayMs);
    // The next message with this key waits for it.
    if (this.parts.head.message.orderKey !== "") this.settler.hurry();
  }

  extend(leaseMs: number | undefined): Promise<boolean> {
    return this.confirmed(this.settler.add(this.arrival.tag, Outcome.EXTEND, undefined, leaseMs));
  }

  /** Whether the site still had the delivery on lease when the call that carried its outcome arrived. */
  async confirmed(call = this.outcome): Promise<boolean> {
    this.settler.hurry();
    return (await call)?.has(this.arrival.tag) === false;
  }
}

const MAX_REASON_LENGTH = 1000;
/** An acknowledgement that nothing waits for gives others this long to share its call and its fsync. */
const LINGER_MS = 10;

/** Gathers one session's outcomes into Settle calls, one at a time, and renews its leases. */
export class Settler {
  readonly held = new Map<number, Delivery>();
  #acks: number[] = [];
  #others: Verdict[] = [];
  /** The call that will carry what has gathered: it gives the unknown tags, or undefined if it failed. */
  #next: Promise<Set<number> | undefined> | undefined;
  #last: Promise<unknown> = Promise.resolve();
  #ended = false;
  #hurried = false;
  readonly #hurry = new Signal();

  constructor(
    private readonly session: Session,
    private readonly prefetch: number,
    private readonly onFailure: (error: unknown) => void,
  ) {}

  take(arrival: Arrival): Delivery {
    const delivery = new Delivery(arrival, this);
    this.held.set(arrival.tag, delivery);
    return delivery;
  }

  add(tag: number, outcome: Outcome, reason?: string, delayMs?: number): Promise<Set<number> | undefined> {
    if (outcome !== Outcome.EXTEND) this.held.delete(tag);
    if (outcome === Outcome.ACK) this.#acks.push(tag);
    else this.#others.push({ tags: [tag], outcome, reason: reason?.slice(0, MAX_REASON_LENGTH), delayMs });
    const call = this.#schedule();
    if (outcome !== Outcome.ACK || this.#acks.length >= this.prefetch / 4) this.hurry();
    return call;
  }

  /** Sends what has gathered without lingering. */
  hurry(): void {
    if (this.#next === undefined || this.#hurried) return;
    this.#hurried = true;
    this.#hurry.notify();
  }

  renew(): void {
    const tags = [...this.held].flatMap(([tag, { renewed }]) => (renewed ? [tag] : []));
    if (tags.length === 0) return;
    this.#others.push({ tags, outcome: Outcome.EXTEND });
    this.#schedule();
    this.hurry();
  }

  /** Resolves once the outcomes given so far have been sent. */
  async flushed(): Promise<void> {
    this.hurry();
    await this.#last;
  }

  end(): void {
    this.#ended = true;
    this.held.clear();
  }

  #schedule(): Promise<Set<number> | undefined> {
    if (this.#next === undefined) {
      this.#next = this.#call(this.#last);
      this.#last = this.#next;
    }
    return this.#next;
  }

  async #call(previous: Promise<unknown>): Promise<Set<number> | undefined> {
    await previous;
    if (!this.#hurried) await this.#hurry.wait(undefined, LINGER_MS);
    await new Promise((resolve) => setImmediate(resolve));
    // Acknowledgements come last, so that a renewal gathered before one does not find its tag unknown.
    const verdicts =
      this.#acks.length > 0 ? [...this.#others, { tags: this.#acks, outcome: Outcome.ACK }] : this.#others;
    this.#acks = [];
    this.#others = [];
    this.#next = undefined;
    this.#hurried = false;
    if (this.#ended) return undefined;
    try {
      const unknown = new Set(await this.session.settle(verdicts));
      for (const tag of unknown) this.held.delete(tag);
      return unknown;
    } catch (error) {
      this.onFailure(error);
      return undefined;
    }
  }
}
