import type { Rank } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { DamageError, sealJson, unsealJson } from "./sealed.ts";

/** What the store keeps of a lane. */
export interface LaneRecord {
  readonly queue: Queue;
  readonly rank: Rank;
  /** At the cloud each tenant has its own lanes in an inbox, so that they take turns. */
  readonly tenant: string;
  /** The last position given out. A position is never used twice. */
  last: number;
  depth: number;
  bytes: number;
  /** The highest position that may have reached a consumer or the other site. */
  marked: number;
  /** The highest position that the other site has acknowledged. */
  acknowledged: number;
}

/** The entries of one queue, rank and tenant, in the order that they came. */
export interface Lane extends LaneRecord {
  readonly id: number;
  /** Up to here entries are in a reader's hands, or may be at the other site: they neither expire nor are replaced. */
  held: number;
  /** Up to here entries are on their way in pieces, and are not replaced. */
  begun: number;
  /** The last entry that someone is waiting on, and that should not linger. */
  hurried: number;
  /** Its reader's: called last in each transaction that adds to the lane, whose record it may still change. */
  onGrowing: (() => void) | undefined;
}

function laneRecord({ queue, rank, tenant, last, depth, bytes, marked, acknowledged }: LaneRecord): LaneRecord {
  return { queue, rank, tenant, last, depth, bytes, marked, acknowledged };
}

export const sealLane = (id: number, lane: LaneRecord): Buffer => sealJson(`lane ${id}`, laneRecord(lane));
export const unsealLane = (id: number, value: unknown): LaneRecord | undefined => unsealJson(`lane ${id}`, value);

const NONE: readonly Lane[] = [];

/** Every lane's counters, in memory, saved with each commit that changes them. */
export class Lanes {
  readonly #byId = new Map<number, Lane>();
  readonly #byQueue = new Map<Queue, Lane[]>();
  /** The lanes that the open transaction has changed, as they were before. */
  readonly #before = new Map<Lane, LaneRecord>();
  readonly #save: Statement;
  #lastId = 0;

  constructor(db: Database) {
    this.#save = db.prepare("INSERT OR REPLACE INTO lanes VALUES (?, ?)");
    for (const { id, value } of db.prepare<[], { id: number; value: unknown }>("SELECT * FROM lanes").all()) {
      const record = unsealLane(id, value);
      if (record === undefined) throw new DamageError(`the record of lane ${id} is damaged`);
      this.#add(id, record);
    }
  }

  get(id: number): Lane | undefined {
    return this.#byId.get(id);
  }

  of(queue: Queue): readonly Lane[] {
    return this.#byQueue.get(queue) ?? NONE;
  }

  queues(): Iterable<Queue> {
    return this.#byQueue.keys();
  }

  find(queue: Queue, rank: Rank, tenant = ""): Lane | undefined {
    for (const lane of this.of(queue)) if (lane.rank === rank && lane.tenant === tenant) return lane;
    return undefined;
  }

  open(queue: Queue, rank: Rank, tenant = ""): Lane {
    return (
      this.find(queue, rank, tenant) ??
      this.#add(this.#lastId + 1, { queue, rank, tenant, last: 0, depth: 0, bytes: 0, marked: 0, acknowledged: 0 })
    );
  }

  /** Must come before any change to a lane's record. */
  touch(lane: Lane): Lane {
    if (!this.#before.has(lane)) this.#before.set(lane, laneRecord(lane));
    return lane;
  }

  save(): void {
    for (const [lane, before] of this.#before) {
      if (lane.last > before.last) lane.onGrowing?.();
      this.#save.run(lane.id, sealLane(lane.id, lane));
    }
  }

  /** Ends the transaction, and returns the queues that gained entries in it, and those that lost some. */
  committed(): { grown: Set<Queue>; shrunk: Set<Queue> } {
    const [grown, shrunk] = [new Set<Queue>(), new Set<Queue>()];
    for (const [lane, before] of this.#before) {
      if (lane.last > before.last) grown.add(lane.queue);
      if (lane.last - lane.depth > before.last - before.depth) shrunk.add(lane.queue);
    }
    this.#before.clear();
    return { grown, shrunk };
  }

  rollBack(): void {
    for (const [lane, before] of this.#before) Object.assign(lane, before);
    this.#before.clear();
  }

  #add(id: number, record: LaneRecord): Lane {
    const lane: Lane = { id, ...laneRecord(record), held: 0, begun: 0, hurried: 0, onGrowing: undefined };
    this.#byId.set(id, lane);
    this.#byQueue.set(lane.queue, [...this.of(lane.queue), lane]);
    this.#lastId = Math.max(this.#lastId, id);
    return lane;
  }
}
