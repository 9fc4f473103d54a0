import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { NO_BYTES } from "../../../lib/bytes.ts";
import { Head, perHead } from "../../../lib/message/head.ts";
import { type Parcel, priorityRank, Rank } from "../../../lib/message/parcel.ts";
import { DELAYS, FAILURES, type Queue, SPOOL } from "../../../lib/routing/queue.ts";
import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { MIB } from "../../../lib/units.ts";
import { BODY_DAMAGED } from "../outboxes/upkeep.ts";
import { BLOB_OF_CHUNK, Blobs } from "./blobs.ts";
import { Facts } from "./facts.ts";
import { type LaneRecord, sealLane, unsealLane } from "./lanes.ts";
import { type Entry, entryKey, type Notes, Records, sizeOf } from "./record.ts";
import { KEY, LAST_POSITION, POSITION_BITS } from "./schema.ts";
import { DamageError } from "./sealed.ts";

const ENTRIES_PER_COMMIT = 2000;

const QUEUE_LOST = {
  cause: Cause.OTHER,
  detail: "the record of its queue was lost to damage in the store; a replay sends it to every subscriber again",
};

/** What became of the messages in a damaged store. */
export interface Salvaged {
  /** Whole, and on their way again. */
  kept: number;
  /** In the ledger: their body was damaged, or they are broadcasts whose queue is not known. */
  failed: number;
  /** Counted by their lanes, and not found. A lane whose own record is lost may have lost more. */
  missing: number;
  /** The latest time on the site's clock that any entry shows. */
  latestMs: number;
}

const asRepeat = perHead((head) => Head.of({ ...head.message, possibleRepeat: true }));

/**
 * Makes a whole store of the rows that survived damage: counts lanes and blobs anew, and finds a place for each entry
 * that has lost its body or its lane. Those that move get `epoch`. Cut short, it can run again.
 */
export function salvage(db: Database, epoch: number, wallMs: number): Salvaged {
  return new Salvage(db, epoch, wallMs).run();
}

class Salvage {
  readonly #result: Salvaged = { kept: 0, failed: 0, missing: 0, latestMs: 0 };
  readonly #lanes = new Map<number, LaneRecord>();
  readonly #holders = new Map<number, number>();
  readonly #blobs: Blobs;
  readonly #records: Records;
  readonly #insert: Statement;
  readonly #delete: Statement;
  readonly #setWake: Statement;
  readonly #saveLane: Statement;
  #lastLaneId = 0;

  constructor(
    private readonly db: Database,
    private readonly epoch: number,
    private readonly wallMs: number,
  ) {
    this.#blobs = new Blobs(db);
    this.#records = new Records(this.#blobs);
    this.#insert = db.prepare(`INSERT INTO entries VALUES (${KEY}, ?, NULL, ?)`);
    this.#delete = db.prepare(`DELETE FROM entries WHERE key = ${KEY}`);
    this.#setWake = db.prepare(`UPDATE entries SET wake = ? WHERE key = ${KEY}`);
    this.#saveLane = db.prepare("INSERT OR REPLACE INTO lanes VALUES (?, ?)");
  }

  run(): Salvaged {
    const { db } = this;
    const range = db.prepare(`SELECT record FROM entries WHERE key > ${KEY} AND key <= ${KEY} LIMIT ?`).pluck();
    const placeSome = db.transaction((laneId: number, after: number, last: number): number => {
      const records = range.all(laneId, after, laneId, last, ENTRIES_PER_COMMIT);
      const entries = records.flatMap((record) => this.#records.decode(record) ?? []);
      for (const entry of entries) this.#place(entry);
      return entries.at(-1)?.position ?? last;
    });
    for (const { laneId, last } of this.#survey()) {
      for (let after = 0; after < last; ) after = placeSome(laneId, after, last);
    }
    db.transaction(() => {
      for (const [id, lane] of this.#lanes) this.#saveLane.run(id, sealLane(id, lane));
      this.#keepTransfers();
      db.exec("DELETE FROM blobs");
      const hold = db.prepare("INSERT INTO blobs VALUES (?, ?)");
      for (const [blob, holders] of this.#holders) hold.run(blob, holders);
      db.exec(`DELETE FROM chunks WHERE ${BLOB_OF_CHUNK} NOT IN (SELECT id FROM blobs)`);
    })();
    return this.#result;
  }

  /** Loads the lanes with their counts at zero, and gives how far the entries of each lane id run. */
  #survey(): { laneId: number; last: number }[] {
    const found = this.db
      .prepare<[], { laneId: number; last: number; count: number }>(
        `SELECT key >> ${POSITION_BITS} AS laneId, max(key) & ${LAST_POSITION} AS last, count(*) AS count
         FROM entries GROUP BY 1`,
      )
      .all();
    const byLane = new Map(found.map((each) => [each.laneId, each]));
    for (const { id, value } of this.db.prepare<[], { id: number; value: unknown }>("SELECT * FROM lanes").all()) {
      const lane = unsealLane(id, value) as LaneRecord;
      const { last = 0, count = 0 } = byLane.get(id) ?? {};
      this.#result.missing += Math.max(0, lane.depth - count);
      this.#lanes.set(id, { ...lane, last: Math.max(lane.last, last), depth: 0, bytes: 0 });
    }
    for (const id of [...byLane.keys(), ...this.#lanes.keys()]) this.#lastLaneId = Math.max(this.#lastLaneId, id);
    return found;
  }

  #place(entry: Entry): void {
    const { notes, laneId, position } = entry;
    const lane = this.#lanes.get(laneId);
    const whole = !entry.bodyLost && (entry.blob === 0 || this.#isWhole(entry.blob, entry.body.length));
    this.#result.latestMs = Math.max(this.#result.latestMs, entry.enteredMs);
    const fail = (fault: typeof QUEUE_LOST): void => {
      const history = { ...fault, attempts: notes?.attempts, queue: lane?.queue, atMs: this.wallMs };
      const failure = { ...history, ...notes?.failure, ...(!whole && { bodyLost: true }) };
      const parcel = { ...entry, body: whole ? entry.body : NO_BYTES, deadlineMs: undefined };
      this.#move(entry, parcel, FAILURES, Rank.NORMAL, { failure });
      this.#result.failed++;
    };
    if (notes?.lent && (!whole || lane === undefined)) this.#delete.run(laneId, position);
    else if (!whole) fail(BODY_DAMAGED);
    else if (lane !== undefined) {
      const wakeMs = wakeOf(lane.queue, entry, notes);
      if (wakeMs !== null) this.#setWake.run(wakeMs, laneId, position);
      this.#count(lane, entry, entry.blob);
      this.#result.kept++;
    } else if (notes?.to !== undefined) {
      this.#move(entry, entry, SPOOL, Rank.NORMAL, { ...notes, key: entryKey(entry) });
      this.#result.kept++;
    } else if (notes?.failure !== undefined || entry.head.message.broadcast !== undefined) fail(QUEUE_LOST);
    else {
      // A direct message's head says where it goes, so it is routed again, as a delayed one is when its time comes.
      const parcel = { ...entry, head: asRepeat(entry.head) };
      this.#move(entry, parcel, DELAYS, priorityRank(entry.head.message), { notBeforeMs: notes?.notBeforeMs ?? 0 });
      this.#result.kept++;
    }
  }

  #move(entry: Entry, parcel: Parcel, queue: Queue, rank: Rank, notes: Notes): void {
    const [laneId, lane] = this.#open(queue, rank);
    const placing = { laneId, position: ++lane.last, epoch: this.epoch, enteredMs: entry.enteredMs, notes };
    this.#delete.run(entry.laneId, entry.position);
    this.#insert.run(
      laneId,
      lane.last,
      wakeOf(queue, parcel, notes),
      this.#records.encode(parcel, parcel.body, placing),
    );
    this.#count(lane, parcel, parcel.body === NO_BYTES ? 0 : entry.blob);
  }

  #open(queue: Queue, rank: Rank): [number, LaneRecord] {
    for (const [id, lane] of this.#lanes) if (lane.queue === queue && lane.rank === rank) return [id, lane];
    const id = ++this.#lastLaneId;
    const lane = { queue, rank, tenant: "", last: 0, depth: 0, bytes: 0, marked: 0, acknowledged: 0 };
    this.#lanes.set(id, lane);
    this.#saveLane.run(id, sealLane(id, lane));
    return [id, lane];
  }

  #count(lane: LaneRecord, parcel: Parcel, blob: number): void {
    lane.depth++;
    lane.bytes += sizeOf(parcel);
    if (blob !== 0) this.#hold(blob);
  }

  #hold(blob: number): void {
    this.#holders.set(blob, (this.#holders.get(blob) ?? 0) + 1);
  }

  #isWhole(blob: number, length: number): boolean {
    if (this.#holders.has(blob)) return true;
    try {
      for (let at = 0; at < length; at += MIB) this.#blobs.read(blob, at, Math.min(at + MIB, length));
      return true;
    } catch (error) {
      if (error instanceof DamageError) return false;
      throw error;
    }
  }

  /** A link's mark holds the part of a large message that has come so far. If that is damaged, it comes again. */
  #keepTransfers(): void {
    const facts = new Facts(this.db, () => {});
    for (const name of facts.names("held ")) {
      const { partial, ...mark } = facts.get<{ partial?: { blob: number; bytes: number } }>(name) ?? {};
      if (partial === undefined) continue;
      if (this.#isWhole(partial.blob, partial.bytes)) this.#hold(partial.blob);
      else facts.set(name, mark);
    }
  }
}

function wakeOf(queue: Queue, { deadlineMs }: Parcel, notes: Notes | undefined): number | null {
  if (queue === SPOOL) return null;
  const dueMs = queue === DELAYS ? (notes?.notBeforeMs ?? 0) : undefined;
  const wakeMs = Math.min(dueMs ?? Number.POSITIVE_INFINITY, deadlineMs ?? Number.POSITIVE_INFINITY);
  return Number.isFinite(wakeMs) ? Math.ceil(wakeMs) : null;
}
