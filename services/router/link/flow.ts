import { Rank } from "../../../lib/message/parcel.ts";
import { KIB } from "../../../lib/units.ts";
import { Pacer } from "./pacer.ts";

/** What HTTP/2 and gRPC add to each frame. */
export const FRAMING_BYTES = 20;
/** This much waiting is a backlog, and does not linger. */
const BACKLOG_BYTES = 32 * KIB;
/** A waiting lane gets a frame for every so many that go ahead of it. */
const OVERTAKES = 8;

/** A lane that has messages to send, and may send them. */
export interface Offer {
  rank: Rank;
  bytes: number;
  /** Someone is waiting on one of them. */
  hurried: boolean;
}

export type Step =
  | { kind: "send"; rank: Rank; wireBytes: number }
  /** Send a tiny numbered frame, to measure the round trip. */
  | { kind: "measure" }
  /** Until then, or until something changes. */
  | { kind: "wait"; untilMs: number };

const IDLE: Step = { kind: "wait", untilMs: Number.POSITIVE_INFINITY };

/** The sending half of a link as a state machine: which lane goes next, how much of it, and when. It does no I/O. */
export class Flow {
  readonly pacer = new Pacer();
  /** By rank: the bytes that have gone ahead of the lane while it waited. */
  readonly #overtaken = [0, 0, 0, 0, 0];
  /** By rank: when a frame last emptied the lane. */
  readonly #emptiedMs = new Array<number>(5).fill(Number.NEGATIVE_INFINITY);
  /** When the rate cap next allows a frame. */
  #capFreeMs = 0;
  #cap = 0;
  #offers: Offer[] = [];

  constructor(private readonly lingerMs: number) {}

  /** `offers` come in order of rank. `cap` is in bytes a second, zero for none. */
  next(offers: Offer[], cap: number, nowMs: number): Step {
    if (cap !== this.#cap) this.#capFreeMs = 0;
    this.#cap = cap;
    const ready = offers.filter((offer) => this.#readyMs(offer) <= nowMs);
    this.#offers = ready;
    const [first] = ready;
    if (first === undefined) return { kind: "wait", untilMs: Math.min(...offers.map((offer) => this.#readyMs(offer))) };
    if (nowMs < this.#capFreeMs) return { kind: "wait", untilMs: this.#capFreeMs };
    const urgent = first.rank <= Rank.HIGH;
    const bulk = first.bytes >= BACKLOG_BYTES;
    if (bulk && this.pacer.needsMeasuring(nowMs)) return this.pacer.inFlight === 0 ? { kind: "measure" } : IDLE;
    if (!this.pacer.hasRoom(urgent)) return IDLE;
    const wireBytes = Math.min(this.pacer.frameBytes, cap === 0 ? Number.POSITIVE_INFINITY : Math.max(256, cap / 8));
    const owed = ready.findLast(({ rank }) => (this.#overtaken[rank] as number) >= OVERTAKES * wireBytes);
    return { kind: "send", rank: (owed ?? first).rank, wireBytes };
  }

  /** A data frame has left. `emptied` says that its lane had no more to send. */
  sentData(rank: Rank, wireBytes: number, rawBytes: number, emptied: boolean, nowMs: number): void {
    this.pacer.sent(wireBytes, rawBytes, emptied && this.#offers.length <= 1, nowMs);
    for (const offer of this.#offers) if (offer.rank > rank) (this.#overtaken[offer.rank] as number) += wireBytes;
    this.#overtaken[rank] = 0;
    this.#emptiedMs[rank] = emptied ? nowMs : Number.NEGATIVE_INFINITY;
    // A little credit is kept, so that the time spent packing a frame does not lower the rate.
    if (this.#cap > 0) this.#capFreeMs = Math.max(this.#capFreeMs, nowMs - 100) + (wireBytes * 1000) / this.#cap;
  }

  /** A lane that has just been emptied waits a little, so that live traffic shares frames. */
  #readyMs({ rank, bytes, hurried }: Offer): number {
    if (rank <= Rank.HIGH || hurried || bytes >= BACKLOG_BYTES) return Number.NEGATIVE_INFINITY;
    return (this.#emptiedMs[rank] as number) + this.lingerMs;
  }
}
