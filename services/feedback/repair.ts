import { fromBinary } from "@bufbuild/protobuf";
import { FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import type { Log } from "../../lib/log.ts";
import type { Database } from "../../lib/sqlite/database.ts";
import type { RawRow, Value } from "../../lib/sqlite/leaf.ts";
import { openOrRebuild } from "../../lib/sqlite/rebuild.ts";
import { checksumOf } from "./events.ts";
import { MIGRATIONS, Tables } from "./tables.ts";
import { causeOf, facetsOf, stateOf } from "./terms.ts";
import { Writer } from "./writer.ts";

const ENTRY_COLUMNS = 19;
const ROWS_PER_COMMIT = 2000;

const isCount = (value: Value | undefined): value is number => Number.isSafeInteger(value) && (value as number) >= 0;

/** Opens a ledger, and first repairs it if it is damaged. A cluster's begins empty, and is filled from the stream. */
export function openRepaired(file: string, inCluster: boolean, log: Log): Database {
  return openOrRebuild(file, {
    migrations: MIGRATIONS,
    // Each entry and body is checked when it is read.
    check: () => undefined,
    keeper: (draft) => (inCluster ? () => {} : soundRowKeeper(new Tables(draft))),
    began: (problem) => log.warn(`${file} is damaged (${problem}); copying what can be read to a new ledger`),
    mend(draft, { problem, aside }) {
      const kept = reindex(new Tables(draft));
      const outcome = inCluster
        ? "it is read again from the cluster"
        : `${kept} failures are kept, and any others lost`;
      log.error(`the ledger was damaged (${problem}): ${outcome}. It is set aside as ${aside}; check the disk`);
    },
  });
}

function soundRowKeeper(tables: Tables): (row: RawRow) => void {
  return ({ rowid, values }) => {
    if (values.length === 3 && isCount(values[0]) && isCount(values[1]) && Buffer.isBuffer(values[2])) {
      tables.sql("INSERT OR IGNORE INTO pieces VALUES (?, ?, ?)").run(values);
    }
    const [recordedMs, replayedAt, bodyBytes, bodyChecksum, headChecksum, head] = values.slice(-6);
    if (values.length !== ENTRY_COLUMNS || !isCount(rowid) || !Buffer.isBuffer(head) || head.length === 0) return;
    if (headChecksum !== checksumOf(head) || !isCount(recordedMs) || !isCount(bodyBytes)) return;
    const failure = fromBinary(FailureSchema, head);
    const facets = facetsOf(failure);
    const replayed = isCount(replayedAt);
    new Writer(tables, recordedMs).insert({
      ...facets,
      state: stateOf(causeOf(facets.state), replayed),
      seq: rowid,
      id: failure.id,
      commonKeys: 0,
      recordedMs,
      replayedAt: replayed ? replayedAt : null,
      bodyBytes,
      bodyChecksum: isCount(bodyChecksum) ? bodyChecksum : 0,
      headChecksum,
      head,
    });
  };
}

/** Builds the indexes and tallies of the entries, and returns how many there are. */
function reindex(tables: Tables): number {
  const { db } = tables;
  db.exec(`DELETE FROM postings; DELETE FROM mentions; DELETE FROM tallies;
    DELETE FROM pieces WHERE seq NOT IN (SELECT seq FROM entries)`);
  let row = tables.after(0);
  let count = 0;
  const indexSome = db.transaction(() => {
    const writer = new Writer(tables, 0);
    for (const end = count + ROWS_PER_COMMIT; row !== undefined && count < end; row = tables.after(row.seq)) {
      writer.reindex(row);
      count++;
    }
  });
  while (row !== undefined) indexSome();
  if (count > 0) {
    const clockMs = tables.number("SELECT recordedMs FROM entries ORDER BY seq DESC LIMIT 1");
    tables.setMarks({ clockMs, unsharedThrough: tables.lastSeq });
  }
  return count;
}
