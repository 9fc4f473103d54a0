import type { Database } from "../../../lib/sqlite/database.ts";
import type { RawRow, Value } from "../../../lib/sqlite/leaf.ts";
import { Blobs } from "./blobs.ts";
import { unsealLane } from "./lanes.ts";
import { Records } from "./record.ts";
import { KEY } from "./schema.ts";
import { unseal } from "./sealed.ts";

const isText = (value: Value | undefined): value is string => typeof value === "string";
const isCount = (value: Value | undefined): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

/**
 * Gives a function that copies a row of a damaged store into `db` if its checksum holds. The checksum also tells
 * which table the row is of. The counts of blobs' holders and the times to wake have none: they are worked out anew.
 */
export function soundRowKeeper(db: Database): (row: RawRow) => void {
  const records = new Records(new Blobs(db));
  const into = (table: string) => db.prepare(`INSERT OR IGNORE INTO ${table}`);
  const lanes = into("lanes VALUES (?, ?)");
  const facts = into("facts VALUES (?, ?)");
  const entries = into(`entries VALUES (${KEY}, NULL, ?, ?)`);
  const chunks = into("chunks VALUES (?, ?)");
  const receipts = into("receipts VALUES (?, ?, ?, ?)");
  const airtime = into("airtime VALUES (?, ?, ?, ?, ?, ?)");
  return ({ rowid, values }) => {
    const [first, second, third, fourth] = values;
    if (values.length === 2) {
      if (isText(first) && unseal(first, second)) facts.run(first, second);
      else if (unseal(String(rowid), second)) chunks.run(rowid, second);
      else if (unsealLane(rowid, second)) lanes.run(rowid, second);
    } else if (values.length === 4) {
      const entry = records.decode(fourth);
      if (entry !== undefined) entries.run(entry.laneId, entry.position, isCount(third) ? third : null, fourth);
      else if (isCount(rowid) && Buffer.isBuffer(second) && isCount(third) && unseal("receipt", fourth)) {
        receipts.run(rowid, second, third, fourth);
      }
    } else if (values.length === 6 && values.slice(0, 3).every(isText) && values.slice(3).every(isCount)) {
      if (/^\d{4}-\d\d-\d\d$/.test(first as string)) airtime.run(values);
    }
  };
}
