import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { KIB } from "../../../lib/units.ts";
import { KEY, POSITION_BITS } from "./schema.ts";

const RUN = 32;
const RUN_BYTES = 64 * KIB;

/**
 * Inserts new rows of `entries`. A statement costs more than the row that it inserts, so neighbours in a lane wait to
 * share one. `flush` must come before any other use of the table, and before the commit.
 */
export class Appends {
  readonly #one: Statement;
  readonly #run: Statement;
  readonly #space = Buffer.allocUnsafe(RUN_BYTES);
  #used = 0;
  #records: Uint8Array[] = [];
  #laneId = 0;
  #first = 0;

  constructor(db: Database) {
    const rows = Array.from(
      { length: RUN },
      (_, n) => `((@lane << ${POSITION_BITS}) | (@first + ${n}), NULL, NULL, ?)`,
    );
    this.#one = db.prepare(`INSERT INTO entries VALUES (${KEY}, ?, ?, ?)`);
    // A failure undoes the whole transaction, so SQLite need not keep what it would take to undo this statement.
    this.#run = db.prepare(`INSERT OR FAIL INTO entries VALUES ${rows.join()}`);
  }

  /** The record is copied. */
  add(laneId: number, position: number, wake: number | null, replaces: number | null, record: Uint8Array): void {
    const plain = wake === null && replaces === null && record.length <= RUN_BYTES / RUN;
    if (!plain || laneId !== this.#laneId || position !== this.#first + this.#records.length) this.flush();
    if (!plain) {
      this.#one.run(laneId, position, wake, replaces, record);
      return;
    }
    if (this.#records.length === 0) {
      this.#laneId = laneId;
      this.#first = position;
    }
    const start = this.#used;
    this.#space.set(record, start);
    this.#used += record.length;
    if (this.#records.push(this.#space.subarray(start, this.#used)) === RUN) this.flush();
  }

  flush(): void {
    const records = this.#records;
    if (records.length === 0) return;
    this.discard();
    if (records.length === RUN) this.#run.run(records, { lane: this.#laneId, first: this.#first });
    else for (const [n, record] of records.entries()) this.#one.run(this.#laneId, this.#first + n, null, null, record);
  }

  /** The transaction was rolled back. */
  discard(): void {
    this.#records = [];
    this.#used = 0;
  }
}
