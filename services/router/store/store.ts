import type { Cancel, Clock } from "../../../lib/clock.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { Appends } from "./appends.ts";
import { Blobs } from "./blobs.ts";
import { Committer } from "./committer.ts";
import { type Damaged, Entries } from "./entries.ts";
import { Facts } from "./facts.ts";
import { Lanes } from "./lanes.ts";
import { Receipts } from "./receipts.ts";

/** About what a row takes beside its head and body. */
const ENTRY_OVERHEAD_BYTES = 110;
/** The pages of an empty store, which do not count against the quota. */
const EMPTY_PAGES = 14;

export interface StoreEvents {
  /** A read met a damaged entry, and left it out. */
  damagedEntry(row: Damaged): void;
  damagedFact(what: string): void;
  /** An entry is to be woken at this time. */
  wakeBy(atMs: number): void;
  /** Last in each transaction. */
  beforeCommit(): void;
  committed(tookMs: number): void;
  /** A commit failed, or a read gave a DisorderError. */
  failed(error: unknown): void;
}

/** Everything that a Router keeps, in one SQLite file, so that any set of changes commits as one. */
export class Store {
  readonly facts: Facts;
  readonly lanes: Lanes;
  readonly blobs: Blobs;
  readonly entries: Entries;
  readonly receipts: Receipts;
  /** Called after each commit that takes from a queue. */
  onShrunk: ((queue: Queue) => void) | undefined;
  readonly #committer: Committer;
  readonly #watchers = new Map<Queue, Set<() => void>>();
  readonly #pageBytes: number;
  readonly #pages: Statement<number>;
  readonly #freePages: Statement<number>;
  #usedBytes = 0;
  #addedBytes = 0;

  /** `epoch` is the boot id: random for this start of the Router, below 2^48. */
  constructor(
    readonly db: Database,
    clock: Clock,
    readonly epoch: number,
    events: StoreEvents,
  ) {
    this.facts = new Facts(db, events.damagedFact);
    this.lanes = new Lanes(db);
    this.blobs = new Blobs(db);
    this.receipts = new Receipts(db);
    const onAdded = (bytes: number, wakeMs: number | undefined): void => {
      this.#addedBytes += bytes + ENTRY_OVERHEAD_BYTES;
      if (wakeMs !== undefined) events.wakeBy(wakeMs);
    };
    const { lanes, blobs } = this;
    const { damagedEntry: onDamaged, failed: onDisorder } = events;
    const appends = new Appends(db);
    this.entries = new Entries({ db, clock, lanes, blobs, appends, epoch, onDamaged, onDisorder, onAdded });
    this.#committer = new Committer(db, clock, {
      beforeCommit: () => {
        events.beforeCommit();
        appends.flush();
        lanes.save();
        this.#measure();
      },
      committed: (tookMs) => {
        events.committed(tookMs);
        const { grown, shrunk } = lanes.committed();
        for (const queue of grown) for (const notify of this.#watchers.get(queue) ?? []) notify();
        for (const queue of shrunk) this.onShrunk?.(queue);
      },
      rolledBack: (error) => {
        appends.discard();
        lanes.rollBack();
        this.#addedBytes = 0;
        events.failed(error);
      },
    });
    this.#pageBytes = db.pragma("page_size", { simple: true }) as number;
    this.#pages = db.prepare<unknown[], number>("PRAGMA page_count").pluck();
    this.#freePages = db.prepare<unknown[], number>("PRAGMA freelist_count").pluck();
    this.#measure();
  }

  /** See `Committer.write`: resolves after the fsync, and `work` may run twice. */
  write<T>(work: () => T): Promise<T> {
    return this.#committer.write(work);
  }

  /** From inside a write: runs `effect` once it is on disk. */
  afterCommit(effect: () => void): void {
    this.#committer.afterCommit(effect);
  }

  /** Commits what is waiting now, instead of at the end of this turn. */
  flush(): void {
    this.#committer.flush();
  }

  /** Calls `notify` after each commit that adds to a queue. */
  watch(queue: Queue, notify: () => void): Cancel {
    const watchers = this.#watchers.get(queue) ?? new Set();
    this.#watchers.set(queue, watchers.add(notify));
    return () => {
      if (watchers.delete(notify) && watchers.size === 0) this.#watchers.delete(queue);
    };
  }

  /** The pages in use, and what the open transaction has added so far. */
  get usedBytes(): number {
    return this.#usedBytes + this.#addedBytes;
  }

  /** Space inside the file that holds nothing. */
  get spareBytes(): number {
    return (this.#freePages.get() ?? 0) * this.#pageBytes;
  }

  depth(queue: Queue): number {
    let depth = 0;
    for (const lane of this.lanes.of(queue)) depth += lane.depth;
    return depth;
  }

  bytes(queue: Queue): number {
    return this.lanes.of(queue).reduce((sum, lane) => sum + lane.bytes, 0);
  }

  oldestAgeMs(queue: Queue, nowMs: number): number {
    const firsts = this.lanes.of(queue).flatMap((lane) => this.entries.read(lane, 0, 1));
    return Math.max(0, ...firsts.map((entry) => nowMs - entry.enteredMs));
  }

  /** Forgets the receipts from before `sinceMs` and beyond the newest `keep`, a share in each commit. */
  async pruneReceipts(sinceMs: number, keep: number): Promise<void> {
    while (this.receipts.hasStale(sinceMs, keep)) await this.write(() => this.receipts.prune(sinceMs, keep, 5000));
  }

  /** Commits what is waiting, and refuses further writes. */
  close(): void {
    this.#committer.close();
  }

  #measure(): void {
    this.#usedBytes = Math.max(0, ((this.#pages.get() ?? 0) - EMPTY_PAGES) * this.#pageBytes - this.spareBytes);
    this.#addedBytes = 0;
  }
}
