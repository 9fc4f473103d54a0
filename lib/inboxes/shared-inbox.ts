import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome, type Settlement } from "../../gen/fairlead/v1/router_pb.ts";
import { backoffMs } from "../backoff.ts";
import { Alarm, type Clock } from "../clock.ts";
import { FairleadError, messageOf, quote } from "../errors.ts";
import { instanceOf, isExpired } from "../message/parcel.ts";
import { describeQueue, type Queue } from "../routing/queue.ts";
import { formatDuration, MIB } from "../units.ts";
import { type Entry, Held, INSTANCE_PATIENCE_MS, sizeOf } from "./held.ts";
import type { Attempt, InboxReader, InboxStore, Taken } from "./inbox-store.ts";
import { BATCH_BYTES, Rota, type Seat } from "./seat.ts";

export interface InboxRules {
  store: Pick<InboxStore, "read" | "depth">;
  clock: Clock;
  /** The wait before a second try. It doubles with each one after. */
  retryBackoffMs: number;
  maxAttempts(queue: Queue): number;
  /** Called once the store has removed them. */
  onAcknowledged?(queue: Queue, items: Taken[]): void;
  /** The store failed. The inbox's consumers have been ended, and their messages have gone back. */
  onError(error: unknown): void;
}

export type Verdict = Pick<Settlement, "tags" | "outcome"> & Partial<Pick<Settlement, "reason" | "delayMs">>;

/** The longest lease and the longest backoff. */
export const MAX_WAIT_MS = 15 * 60_000;

/** How far an inbox looks past messages that cannot go out yet. For an instance's messages it looks twice as far. */
const MAX_HELD = { count: 10_000, bytes: 32 * MIB };
const MAX_LEASED = { count: 100_000, bytes: 128 * MIB };
/** A backlog of expired messages is failed in steps of this many. */
const MAX_WRITES = 2000;
const MAX_REASON_LENGTH = 1000;
/** Sweeps visit every message, so they keep a millisecond apart for each so many. */
const SWEPT_PER_MS = 200;

/** One inbox, its one reader, and the consumers that share it. */
export class SharedInbox {
  readonly seats = new Set<Seat>();
  leased = 0;
  #leasedBytes = 0;
  /** The seats that wait for messages, the longest waiting first. */
  readonly #waiting = new Set<Seat>();
  readonly #reader: InboxReader;
  readonly #alarm: Alarm;
  #held = this.#newHeld();
  #taken = 0;
  #writes = 0;
  #noSweepBeforeMs = 0;
  #dealing = false;
  #dealAgain = false;
  #closed = false;

  constructor(
    readonly queue: Queue,
    private readonly rules: InboxRules,
    private readonly events: { left(seat: Seat): void; closed(): void },
  ) {
    this.#alarm = new Alarm(rules.clock, () => this.#sweep());
    this.#reader = rules.store.read(queue, {
      available: () => {
        if (this.#waiting.size > 0) this.#advance();
      },
      wanted: (instanceOnly) => this.#wanted(instanceOnly),
      lost: () => this.#forget(),
    });
  }

  /** How many messages the reader has out. */
  get taken(): number {
    return this.leased + this.#held.count;
  }

  join(seat: Seat): void {
    this.seats.add(seat);
    this.#held.presenceChanged(seat.options.instance, this.rules.clock.now());
  }

  /** Ends a seat. What it holds goes back, at no cost in attempts. */
  leave(seat: Seat, why: Error): void {
    if (!this.seats.has(seat)) return;
    const nowMs = this.rules.clock.now();
    this.#unseat(seat, why);
    for (const entry of seat.leases.values()) this.#release(this.#unlease(seat, entry), nowMs);
    this.#held.presenceChanged(seat.options.instance, nowMs);
    this.#advance();
  }

  /** Calls `wake` once, when the seat has a batch or has ended. */
  wait(seat: Seat, wake: () => void): void {
    seat.wake = wake;
    this.#waiting.add(seat);
    this.#advance();
  }

  stopWaiting(seat: Seat): void {
    const { wake } = seat;
    seat.wake = undefined;
    this.#waiting.delete(seat);
    wake?.();
  }

  markTaken(): Promise<void> {
    return this.#write(() => this.#reader.markTaken());
  }

  /** Resolves with the tags that the seat did not hold, once the store has every outcome. */
  async settle(seat: Seat, verdicts: Verdict[]): Promise<number[]> {
    const nowMs = this.rules.clock.now();
    const unknown: number[] = [];
    const done: Taken[] = [];
    const writes: Promise<void>[] = [];
    for (const { tags, outcome, reason = "", delayMs } of verdicts) {
      for (const tag of tags) {
        const entry = seat.leases.get(tag);
        if (entry === undefined) {
          unknown.push(tag);
        } else if (outcome === Outcome.ACK) {
          done.push(this.#unlease(seat, entry).item);
          this.#held.freeKey(entry, nowMs);
        } else if (outcome === Outcome.EXTEND) {
          entry.dueMs = nowMs + (delayMs || seat.options.leaseMs);
          this.#sweepBy(entry.dueMs);
        } else if (outcome === Outcome.RELEASE) {
          this.#release(this.#unlease(seat, entry), nowMs);
        } else {
          const final = outcome === Outcome.REJECT;
          writes.push(this.#miss(this.#unlease(seat, entry), reason || "no reason given", nowMs, final, delayMs));
        }
      }
    }
    if (done.length > 0) writes.push(this.#write(() => this.#reader.acknowledge(done)));
    this.#dropIfSpent(seat);
    this.#advance();
    await Promise.all(writes);
    if (done.length > 0) this.rules.onAcknowledged?.(this.queue, done);
    return unknown;
  }

  /** Ends every seat and gives everything back to the store. */
  close(why: Error): void {
    if (this.#closed) return;
    this.#closed = true;
    for (const seat of this.seats) {
      seat.leases.clear();
      this.#unseat(seat, why);
    }
    this.#alarm.clear();
    this.events.closed();
    this.#reader.close();
  }

  /** Hands out what can go out, and closes the inbox once nothing needs it. Every change ends here. */
  #advance(): void {
    this.#dealAgain = true;
    if (this.#dealing) return;
    this.#dealing = true;
    try {
      while (this.#dealAgain && !this.#closed) {
        this.#dealAgain = false;
        if (this.#waiting.size > 0) this.#deal(this.rules.clock.now());
      }
    } catch (error) {
      this.#break(error);
    }
    this.#dealing = false;
    if (this.seats.size === 0 && this.#writes === 0 && !this.#held.waitsForTime) this.close(ENDED);
  }

  #deal(nowMs: number): void {
    const seats = [...this.#waiting].filter((seat) => seat.room > 0);
    const ordinary = new Rota(seats.filter(({ options }) => !options.instanceOnly));
    const rotas = new Map<string, Rota>();
    for (const seat of seats) {
      const { instance } = seat.options;
      if (instance !== "") rotas.set(instance, (rotas.get(instance) ?? new Rota([])).add(seat));
    }
    rotas.set("", ordinary);
    for (let passedOver = 0; !this.#closed; ) {
      for (const [instance, rota] of rotas) {
        while (this.#hasRoom && rota.hasRoom) {
          const entry = this.#held.next(instance);
          if (entry === undefined) break;
          this.#offer(entry, rota, nowMs);
        }
      }
      const instanceOnly = !ordinary.hasRoom || this.#holds(1);
      const room = seats.reduce((sum, seat) => sum + (instanceOnly && !seat.options.instance ? 0 : seat.room), 0);
      if (room === 0 || !this.#hasRoom || this.#holds(2)) break;
      // The further it has had to look, the longer its steps.
      const count = Math.min(Math.max(room, Math.min(passedOver, 1000)), MAX_HELD.count);
      const items = this.#reader.take({ count, bytes: BATCH_BYTES, instanceOnly });
      if (items.length === 0) break;
      const leasedBefore = this.leased;
      for (const item of items) {
        const entry = this.#admit(item);
        if (entry === undefined || !this.#held.claimKey(entry)) continue;
        const rota = entry.instance === "" ? ordinary : rotas.get(entry.instance);
        if (entry.dueMs <= nowMs && rota?.hasRoom) this.#offer(entry, rota, nowMs);
        else this.#held.hold(entry, nowMs);
      }
      passedOver += items.length - (this.leased - leasedBefore);
    }
    for (const seat of seats) {
      if (!seat.hasBatch) continue;
      this.#sweepBy(nowMs + seat.options.leaseMs);
      this.stopWaiting(seat);
    }
  }

  #wanted(instanceOnly: boolean): number {
    if (!this.#hasRoom || this.#holds(1)) return 0;
    let room = 0;
    for (const seat of this.#waiting) {
      if (instanceOnly ? seat.options.instance !== "" : !seat.options.instanceOnly) room += seat.room;
    }
    return room;
  }

  get #hasRoom(): boolean {
    return this.leased < MAX_LEASED.count && this.#leasedBytes < MAX_LEASED.bytes && this.#writes < MAX_WRITES;
  }

  #holds(timesTheLimit: number): boolean {
    return this.#held.count >= timesTheLimit * MAX_HELD.count || this.#held.bytes >= timesTheLimit * MAX_HELD.bytes;
  }

  #admit(item: Taken): Entry | undefined {
    const { attempts, redelivered, notBeforeMs } = item;
    try {
      const { message } = item.head;
      return {
        item,
        order: this.#taken++,
        // Two tenants may use the same keys, and neither waits for the other.
        key: message.orderKey && `${message.tenant.length} ${message.tenant}${message.orderKey}`,
        instance: instanceOf(message),
        attempts,
        redelivered: redelivered || attempts.length > 0,
        attempt: attempts.length + 1,
        tag: 0,
        dueMs: notBeforeMs,
      };
    } catch (error) {
      this.#fail({ item, attempts }, Cause.OTHER, `its stored headers cannot be read: ${messageOf(error)}`);
      return undefined;
    }
  }

  #offer(entry: Entry, rota: Rota, nowMs: number): void {
    if (isExpired(entry.item, nowMs)) {
      this.#expire(entry);
      this.#held.freeKey(entry, nowMs);
      return;
    }
    rota.next().lease(entry, nowMs);
    this.leased++;
    this.#leasedBytes += sizeOf(entry.item);
  }

  #unlease(seat: Seat, entry: Entry): Entry {
    seat.unlease(entry);
    this.leased--;
    this.#leasedBytes -= sizeOf(entry.item);
    return entry;
  }

  /** A copy is held, because the old consumer may still be reading its lease. */
  #release(entry: Entry, nowMs: number): void {
    this.#held.hold({ ...entry, redelivered: true, dueMs: 0 }, nowMs);
  }

  /** Records a failed try, and holds the message for the next unless that was its last. */
  #miss(entry: Entry, words: string, nowMs: number, final: boolean, delayMs?: number): Promise<void> {
    const { clock, retryBackoffMs } = this.rules;
    const reason = words.slice(0, MAX_REASON_LENGTH);
    const attempts = [...entry.attempts, { endedAtMs: clock.wall(), reason }];
    if (final || attempts.length >= this.rules.maxAttempts(this.queue)) {
      this.#held.freeKey(entry, nowMs);
      const what = final ? "the consumer rejected it" : `attempt ${attempts.length}, its last, failed`;
      return this.#fail({ item: entry.item, attempts }, Cause.REJECTED, `${what}: ${reason}`);
    }
    // Without jitter, messages that failed together come back together and in order.
    const dueMs =
      nowMs + (delayMs ?? backoffMs(attempts.length, { firstMs: retryBackoffMs, maxMs: MAX_WAIT_MS }, () => 0));
    this.#held.hold({ ...entry, attempts, attempt: attempts.length + 1, redelivered: true, dueMs }, nowMs);
    return this.#write(() => this.#reader.postpone(entry.item, attempts, dueMs));
  }

  #expire(entry: Entry): void {
    this.#fail(entry, Cause.EXPIRED, `its TTL ran out in ${describeQueue(this.queue)}`);
  }

  #fail({ item, attempts }: { item: Taken; attempts: Attempt[] }, cause: Cause, detail: string): Promise<void> {
    return this.#write(() => this.#reader.fail(item, { cause, detail, attempts }));
  }

  #sweep(): void {
    const nowMs = this.rules.clock.now();
    this.#noSweepBeforeMs = nowMs + Math.floor(this.taken / SWEPT_PER_MS);
    let leaseEndMs = Number.POSITIVE_INFINITY;
    for (const seat of this.seats) {
      for (const entry of seat.leases.values()) {
        if (entry.dueMs > nowMs) leaseEndMs = Math.min(leaseEndMs, entry.dueMs);
        else this.#miss(this.#unlease(seat, entry), "its lease ran out", nowMs, false);
      }
      this.#dropIfSpent(seat);
    }
    const { expired, orphaned, nextMs } = this.#held.sweep(nowMs);
    for (const entry of expired) this.#expire(entry);
    const adopted = [...this.seats].some(({ options }) => !options.instanceOnly);
    for (const entry of orphaned) {
      if (adopted) {
        this.#held.hold({ ...entry, instance: "" }, nowMs);
        continue;
      }
      const absent = `the instance ${quote(entry.instance)} stayed away for ${formatDuration(INSTANCE_PATIENCE_MS)}`;
      this.#fail(entry, Cause.BAD_APP, `${absent}, and nothing else reads ${describeQueue(this.queue)}`);
      this.#held.freeKey(entry, nowMs);
    }
    this.#sweepBy(Math.min(leaseEndMs, nextMs));
    this.#advance();
  }

  #sweepBy(atMs: number): void {
    if (!this.#closed) this.#alarm.setBy(Math.max(atMs, this.#noSweepBeforeMs));
  }

  #forget(): void {
    if (this.#closed) return;
    for (const seat of this.seats) {
      for (const entry of seat.leases.values()) this.#unlease(seat, entry);
      this.#dropIfSpent(seat);
    }
    this.#held = this.#newHeld();
    this.#advance();
  }

  #newHeld(): Held {
    const isPresent = (instance: string): boolean => [...this.seats].some((seat) => seat.options.instance === instance);
    return new Held(isPresent, (atMs) => this.#sweepBy(atMs));
  }

  #dropIfSpent(seat: Seat): void {
    if (seat.detached && seat.leases.size === 0) this.#unseat(seat, ENDED);
  }

  #unseat(seat: Seat, why: Error): void {
    seat.ended = why;
    this.seats.delete(seat);
    this.stopWaiting(seat);
    this.events.left(seat);
  }

  /** The reader stays open until the write has ended. Its failure is handled here, so nobody need await it. */
  #write(start: () => Promise<void>): Promise<void> {
    this.#writes++;
    const written = new Promise<void>((resolve) => resolve(start()));
    written.then(this.#written, this.#break);
    return written;
  }

  readonly #written = (): void => {
    if (--this.#writes === 0 || this.#writes === MAX_WRITES / 2) this.#advance();
  };

  readonly #break = (error: unknown): void => {
    if (this.#closed) return;
    const problem = `${describeQueue(this.queue)} cannot be used just now: ${messageOf(error)}`;
    this.close(new FairleadError("UNAVAILABLE", problem, { reason: "STORE_FAILED", cause: error }));
    this.rules.onError(error);
  };
}

export const ENDED = new FairleadError("CANCELLED", "the consumer is closed");
