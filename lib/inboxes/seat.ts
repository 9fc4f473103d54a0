import { MIB } from "../units.ts";
import { type Entry, sizeOf } from "./held.ts";

export interface ConsumerOptions {
  /** How many unsettled messages it may hold. */
  prefetch: number;
  leaseMs: number;
  /** How many it is given in all; zero is no limit. */
  limit: number;
  instance: string;
  instanceOnly: boolean;
}

export const BATCH_BYTES = MIB;
const MAX_LEASED_BYTES = 32 * MIB;
const LAST_TAG = 2 ** 32 - 1;

/** One consumer's place at an inbox: what it holds, and how much more it may have. */
export class Seat {
  readonly leases = new Map<number, Entry>();
  leasedBytes = 0;
  /** Set while the consumer waits for messages. It is called once `batch` has some, or the seat has ended. */
  wake: (() => void) | undefined;
  /** A detached seat takes nothing more, and lasts until its leases end. */
  detached = false;
  ended: Error | undefined;
  #batch: Entry[] = [];
  #batchBytes = 0;
  #lastTag = 0;
  #left: number;

  constructor(
    readonly id: string,
    readonly options: ConsumerOptions,
  ) {
    this.#left = options.limit || Number.POSITIVE_INFINITY;
  }

  /** How many more messages it would take now. */
  get room(): number {
    if (this.#batchBytes >= BATCH_BYTES || this.leasedBytes >= MAX_LEASED_BYTES) return 0;
    return Math.min(this.options.prefetch - this.leases.size, this.#left);
  }

  get hasBatch(): boolean {
    return this.#batch.length > 0;
  }

  lease(entry: Entry, nowMs: number): void {
    const bytes = sizeOf(entry.item);
    this.#lastTag = (this.#lastTag % LAST_TAG) + 1;
    entry.tag = this.#lastTag;
    entry.dueMs = nowMs + this.options.leaseMs;
    this.leases.set(entry.tag, entry);
    this.leasedBytes += bytes;
    this.#batch.push(entry);
    this.#batchBytes += bytes;
    this.#left--;
  }

  unlease(entry: Entry): void {
    this.leases.delete(entry.tag);
    this.leasedBytes -= sizeOf(entry.item);
  }

  /** What has been leased since the last call. */
  takeBatch(): Entry[] {
    const batch = this.#batch;
    this.#batch = [];
    this.#batchBytes = 0;
    return batch;
  }

  /** The part of a batch that is still on lease. The rest never reached the consumer, so its limit is not charged. */
  stillLeased(batch: Entry[]): Entry[] {
    const leased = batch.filter(({ tag }) => this.leases.has(tag));
    this.#left += batch.length - leased.length;
    return leased;
  }
}

/** Seats that take turns, for as long as they have room. */
export class Rota {
  #turn = 0;

  constructor(private readonly seats: Seat[]) {}

  add(seat: Seat): this {
    this.seats.push(seat);
    return this;
  }

  get hasRoom(): boolean {
    for (const { seats } = this; seats.length > 0; seats.splice(this.#turn, 1)) {
      if (this.#turn >= seats.length) this.#turn = 0;
      if ((seats[this.#turn] as Seat).room > 0) return true;
    }
    return false;
  }

  /** Only right after `hasRoom` was true. */
  next(): Seat {
    return this.seats[this.#turn++] as Seat;
  }
}
