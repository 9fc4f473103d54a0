import { NO_BYTES } from "../../../lib/bytes.ts";
import type { Clock } from "../../../lib/clock.ts";
import type { Body, Parcel } from "../../../lib/message/parcel.ts";
import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { KIB } from "../../../lib/units.ts";
import type { Appends } from "./appends.ts";
import { type Blobs, StoredBody } from "./blobs.ts";
import type { Lane, Lanes } from "./lanes.ts";
import { type Entry, type Notes, Records, sizeOf } from "./record.ts";
import { KEY, LAST_POSITION, POSITION_BITS } from "./schema.ts";
import { DisorderError } from "./sealed.ts";

/** A larger body goes in a blob, so that reading a lane never brings much into memory. */
export const MAX_INLINE_BYTES = 16 * KIB;

/**
 * Records are read joined in runs of about this size, since a Buffer for each would cost more than reading it. An
 * entry that is kept pins its run.
 */
const RUN_BYTES = 24 * KIB;
const RECORD_OVERHEAD_BYTES = 80;

/** What an entry is looked up by, beside its place. */
export interface Indexing {
  /** When it expires or falls due. */
  wakeMs?: number;
  /** A hash of what a newer message must share to replace it. */
  replaces?: number;
  notes?: Notes;
}

/** A row that failed its checksum. `entry` is there if only the body did. */
export interface Damaged {
  laneId: number;
  position: number;
  entry: Entry | undefined;
}

export interface EntriesParts {
  db: Database;
  clock: Clock;
  lanes: Lanes;
  blobs: Blobs;
  appends: Appends;
  epoch: number;
  /** A read met a damaged row, and left it out. */
  onDamaged(row: Damaged): void;
  onDisorder(error: DisorderError): void;
  /** Bytes were added, and the entry is to be woken at `wakeMs`. */
  onAdded(bytes: number, wakeMs: number | undefined): void;
}

/** With a bare `LIMIT ?`, SQLite compiles the statement again each time that it is bound. */
const LIMIT = "LIMIT (? + 0)";

type Row = [laneId: number, position: number, record: unknown];
const ROW = `SELECT key >> ${POSITION_BITS}, key & ${LAST_POSITION}, record FROM entries`;

/** The messages in the lanes. Those methods that change anything run only inside `Store.write`. */
export class Entries {
  readonly #records: Records;
  readonly #appends: Appends;
  readonly #update: Statement;
  readonly #setWake: Statement;
  readonly #delete: Statement;
  readonly #run: Statement<[count: number, records: Buffer | null]>;
  readonly #rows: Statement<Row>;
  readonly #due: Statement<Row>;
  readonly #replaced: Statement<Row>;
  readonly #nextWake: Statement<number | null>;

  constructor(private readonly parts: EntriesParts) {
    const { db, blobs } = parts;
    const rows = (where: string): Statement<Row> => db.prepare<unknown[], Row>(`${ROW} WHERE ${where}`).raw();
    const range = `key > ${KEY} AND key <= ${KEY} ${LIMIT}`;
    this.#records = new Records(blobs);
    this.#appends = parts.appends;
    this.#update = db.prepare(`UPDATE entries SET record = ? WHERE key = ${KEY}`);
    this.#setWake = db.prepare(`UPDATE entries SET wake = ? WHERE key = ${KEY}`);
    this.#delete = db.prepare(`DELETE FROM entries WHERE key >= ${KEY} AND key <= ${KEY}`);
    const joined = "SELECT count(*), CAST(group_concat(record, '') AS BLOB)";
    this.#run = db
      .prepare<unknown[], [number, Buffer | null]>(`${joined} FROM (SELECT record FROM entries WHERE ${range})`)
      .raw();
    this.#rows = rows(range);
    this.#due = rows(`wake <= ? ORDER BY wake, key ${LIMIT}`);
    this.#replaced = rows("replaces = ?");
    this.#nextWake = db.prepare<unknown[], number | null>("SELECT min(wake) FROM entries WHERE wake NOT NULL").pluck();
  }

  append(lane: Lane, parcel: Parcel, { wakeMs, replaces, notes }: Indexing): void {
    const { lanes, blobs, clock, epoch, onAdded } = this.parts;
    let body: Body = parcel.body;
    const addedBytes = body instanceof StoredBody ? parcel.head.bytes.length : sizeOf(parcel);
    if (body instanceof StoredBody) blobs.hold(body.blob);
    else if (body.length > MAX_INLINE_BYTES) body = blobs.create(body as Uint8Array);
    const position = ++lanes.touch(lane).last;
    lane.depth++;
    lane.bytes += sizeOf(parcel);
    const placing = { laneId: lane.id, position, epoch, enteredMs: clock.now(), notes };
    const wake = wakeMs === undefined ? null : Math.ceil(wakeMs);
    this.#appends.add(lane.id, position, wake, replaces ?? null, this.#records.encode(parcel, body, placing));
    onAdded(addedBytes, wake ?? undefined);
  }

  /** Up to `count` entries after a position, and about `bytes` of them. None means that the lane has no more. */
  read(lane: Lane, after: number, count: number, bytes = Number.POSITIVE_INFINITY): Entry[] {
    if (lane.depth === 0 || after >= lane.last) return [];
    this.#appends.flush();
    const limit = Math.min(count, Math.ceil((bytes * lane.depth) / Math.max(lane.bytes, 1)) + 1);
    const perRun = Math.ceil(RUN_BYTES / (lane.bytes / lane.depth + RECORD_OVERHEAD_BYTES));
    const entries: Entry[] = [];
    for (let position = after; entries.length < limit && position < lane.last; ) {
      const wanted = Math.min(perRun, limit - entries.length);
      const [rows, records] = this.#run.get(lane.id, position, lane.id, LAST_POSITION, wanted) ?? [0, null];
      if (rows === 0) break;
      const run = this.#records.decodeRun(records ?? NO_BYTES);
      if (run?.length !== rows) return this.#readAroundDamage(lane, after, limit);
      for (const entry of run) {
        if (entry.laneId !== lane.id || entry.position <= position) return this.#readAroundDamage(lane, after, limit);
        position = entry.position;
        entries.push(entry);
      }
    }
    if (after === 0 && limit > 0 && entries.length === 0) {
      this.parts.onDisorder(new DisorderError(`${lane.depth} messages of ${lane.queue} cannot be found`));
    }
    return entries;
  }

  at(lane: Lane, position: number): Entry | undefined {
    this.#appends.flush();
    return this.#sound(this.#rows.all(lane.id, position - 1, lane.id, position, 1))[0];
  }

  /** Entries whose time has come, earliest first. */
  due(nowMs: number, count: number): Entry[] {
    this.#appends.flush();
    return this.#sound(this.#due.all(nowMs, count));
  }

  nextWakeMs(): number | undefined {
    this.#appends.flush();
    return this.#nextWake.get() ?? undefined;
  }

  setWake(entry: Entry, wakeMs: number | undefined): void {
    const wake = wakeMs === undefined ? undefined : Math.ceil(wakeMs);
    this.#appends.flush();
    this.#setWake.run(wake ?? null, entry.laneId, entry.position);
    this.parts.onAdded(0, wake);
  }

  withReplaceHash(hash: number): Entry[] {
    this.#appends.flush();
    return this.#sound(this.#replaced.all(hash));
  }

  setNotes(entry: Entry, notes: Notes): void {
    const body = entry.blob === 0 ? entry.body : new StoredBody(this.parts.blobs, entry.blob, entry.body.length);
    this.#appends.flush();
    this.#update.run(this.#records.encode(entry, body, { ...entry, notes }), entry.laneId, entry.position);
  }

  /** Removes an entry. If it was still there, `then` runs while its body can still be read or passed on. */
  remove(entry: Pick<Entry, "laneId" | "position" | "size" | "blob">, then?: () => void): boolean {
    if (this.#deleteRun(entry.laneId, entry.position, entry.position, entry.size) === 0) return false;
    then?.();
    if (entry.blob !== 0) this.parts.blobs.release(entry.blob);
    return true;
  }

  /** Removes entries, with one statement for each run of neighbours. */
  removeAll(entries: readonly Entry[]): void {
    for (let index = 0; index < entries.length; ) {
      const first = entries[index++] as Entry;
      if (first.blob !== 0) {
        this.remove(first);
        continue;
      }
      let { position, size } = first;
      for (let next = entries[index]; next?.laneId === first.laneId; next = entries[++index]) {
        if (next.position !== position + 1 || next.blob !== 0) break;
        position++;
        size += next.size;
      }
      this.#deleteRun(first.laneId, first.position, position, size);
    }
  }

  #deleteRun(laneId: number, first: number, last: number, bytes: number): number {
    this.#appends.flush();
    const { changes } = this.#delete.run(laneId, first, laneId, last);
    if (changes <= last - first) this.#checkGone(laneId, first, last);
    const lane = this.parts.lanes.get(laneId);
    if (lane === undefined || changes === 0) return changes;
    this.parts.lanes.touch(lane).depth = Math.max(0, lane.depth - changes);
    lane.bytes = lane.depth === 0 ? 0 : Math.max(0, lane.bytes - Math.round((bytes * changes) / (last - first + 1)));
    return changes;
  }

  /** A row whose key is damaged can still be read, but not deleted, and would be delivered for ever. */
  #checkGone(laneId: number, first: number, last: number): void {
    const next = this.#records.decode(this.#rows.get(laneId, first - 1, laneId, LAST_POSITION, 1)?.[2]);
    if (next?.laneId === laneId && next.position >= first && next.position <= last) {
      this.parts.onDisorder(new DisorderError("a message cannot be deleted"));
    }
  }

  #readAroundDamage(lane: Lane, after: number, limit: number): Entry[] {
    for (let from = after; ; ) {
      const rows = this.#rows.all(lane.id, from, lane.id, LAST_POSITION, limit);
      const entries = this.#sound(rows);
      const last = rows.at(-1)?.[1] ?? from;
      if (entries.length > 0 || last <= from) return entries;
      from = last;
    }
  }

  #sound(rows: Row[]): Entry[] {
    return rows.flatMap(([laneId, position, record]) => {
      const entry = this.#records.decode(record);
      const inPlace = entry?.laneId === laneId && entry.position === position;
      if (inPlace && !entry.bodyLost) return [entry];
      if (entry !== undefined && !inPlace) this.parts.onDisorder(new DisorderError("a message is out of its place"));
      this.parts.onDamaged({ laneId, position, entry });
      return [];
    });
  }
}
