import { isExpired } from "../message/parcel.ts";
import type { Attempt, Taken } from "./inbox-store.ts";

/** A taken message, and what the Dispatcher knows of it that the store may not. */
export interface Entry {
  readonly item: Taken;
  /** Its place among everything taken from its inbox. */
  readonly order: number;
  readonly key: string;
  /** The one instance that may have it, or "" for any ordinary consumer. */
  instance: string;
  readonly attempts: Attempt[];
  readonly redelivered: boolean;
  readonly attempt: number;
  /** While it is on lease. */
  tag: number;
  /** When its lease ends or, while it is held, its backoff. */
  dueMs: number;
}

/** How long messages wait for an instance that has no consumer. */
export const INSTANCE_PATIENCE_MS = 60_000;

/** Entries that may go out now, in the order they were taken. */
interface Line {
  entries: Entry[];
  absentSinceMs: number | undefined;
}

export interface Swept {
  /** They are no longer held, and have passed on their order keys. */
  expired: Entry[];
  /** Their instance stayed away. They are no longer held, and still have their order keys. */
  orphaned: Entry[];
  /** When to sweep again. */
  nextMs: number;
}

/**
 * The messages of one inbox that are taken and not on lease. Each is ready, resting until its backoff ends, or behind
 * the one message that has its order key.
 */
export class Held {
  count = 0;
  bytes = 0;
  /** By instance. None is empty. */
  readonly #ready = new Map<string, Line>();
  #resting: Entry[] = [];
  /** For each order key that a message has, on lease or held, those that wait for it. */
  readonly #behind = new Map<string, Entry[]>();

  constructor(
    private readonly isPresent: (instance: string) => boolean,
    private readonly sweepBy: (atMs: number) => void,
  ) {}

  /** Gives a newly taken entry its order key, or holds it until the key is free and returns false. */
  claimKey(entry: Entry): boolean {
    if (entry.key === "") return true;
    const behind = this.#behind.get(entry.key);
    if (behind === undefined) this.#behind.set(entry.key, []);
    else behind.push(this.#count(entry));
    return behind === undefined;
  }

  /** Passes on the order key of an entry that has left the inbox. */
  freeKey({ key }: Entry, nowMs: number): void {
    if (key === "") return;
    const next = this.#behind.get(key)?.shift();
    if (next === undefined) this.#behind.delete(key);
    else this.hold(this.#uncount(next), nowMs);
  }

  /** Holds an entry that has its order key. */
  hold(entry: Entry, nowMs: number): void {
    this.#count(entry);
    if (entry.dueMs <= nowMs) {
      this.#line(entry, nowMs);
    } else {
      this.#resting.push(entry);
      this.sweepBy(entry.dueMs);
    }
  }

  /** Removes the first ready entry for `instance`. */
  next(instance: string): Entry | undefined {
    const entries = this.#ready.get(instance)?.entries;
    if (entries === undefined) return undefined;
    if (entries.length === 1) this.#ready.delete(instance);
    return this.#uncount(entries.shift() as Entry);
  }

  /** Notes that an instance has gained or lost a consumer. */
  presenceChanged(instance: string, nowMs: number): void {
    const line = this.#ready.get(instance);
    if (line === undefined || instance === "") return;
    line.absentSinceMs = this.isPresent(instance) ? undefined : (line.absentSinceMs ?? nowMs);
    if (line.absentSinceMs !== undefined) this.sweepBy(line.absentSinceMs + INSTANCE_PATIENCE_MS);
  }

  /** Whether anything held waits for a backoff or an instance, rather than just for a consumer. */
  get waitsForTime(): boolean {
    return this.#resting.length > 0 || this.#ready.size > (this.#ready.has("") ? 1 : 0);
  }

  /** Applies the passing of time to everything held. */
  sweep(nowMs: number): Swept {
    const swept: Swept = { expired: [], orphaned: [], nextMs: Number.POSITIVE_INFINITY };
    const lives = (entry: Entry): boolean => {
      const expired = isExpired(entry.item, nowMs);
      if (expired) swept.expired.push(this.#uncount(entry));
      else swept.nextMs = Math.min(swept.nextMs, entry.item.deadlineMs ?? swept.nextMs);
      return !expired;
    };
    for (const [key, behind] of this.#behind) if (behind.length > 0) this.#behind.set(key, behind.filter(lives));
    const keyless = swept.expired.length;
    for (const [instance, line] of this.#ready) {
      line.entries = line.entries.filter(lives);
      const patienceEndMs = (line.absentSinceMs ?? Number.POSITIVE_INFINITY) + INSTANCE_PATIENCE_MS;
      if (patienceEndMs <= nowMs) for (const entry of line.entries.splice(0)) swept.orphaned.push(this.#uncount(entry));
      if (line.entries.length === 0) this.#ready.delete(instance);
      else swept.nextMs = Math.min(swept.nextMs, patienceEndMs);
    }
    this.#resting = this.#resting.filter(lives).filter((entry) => {
      if (entry.dueMs <= nowMs) this.#line(entry, nowMs);
      else swept.nextMs = Math.min(swept.nextMs, entry.dueMs);
      return entry.dueMs > nowMs;
    });
    for (const entry of swept.expired.slice(keyless)) this.freeKey(entry, nowMs);
    return swept;
  }

  #line(entry: Entry, nowMs: number): void {
    const entries = this.#ready.get(entry.instance)?.entries;
    if (entries === undefined) {
      this.#ready.set(entry.instance, { entries: [entry], absentSinceMs: undefined });
      this.presenceChanged(entry.instance, nowMs);
      return;
    }
    let low = 0;
    for (let high = entries.length; low < high; ) {
      const middle = (low + high) >>> 1;
      if ((entries[middle] as Entry).order < entry.order) low = middle + 1;
      else high = middle;
    }
    entries.splice(low, 0, entry);
  }

  #count(entry: Entry): Entry {
    this.count++;
    this.bytes += sizeOf(entry.item);
    if (entry.item.deadlineMs !== undefined) this.sweepBy(entry.item.deadlineMs);
    return entry;
  }

  #uncount(entry: Entry): Entry {
    this.count--;
    this.bytes -= sizeOf(entry.item);
    return entry;
  }
}

export function sizeOf(item: Taken): number {
  return item.body.length + item.head.bytes.length;
}
