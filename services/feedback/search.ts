import { create, fromBinary } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type Failure, FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { type LedgerEntry, LedgerEntrySchema } from "../../gen/fairlead/v1/feedback_pb.ts";
import type { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { checksumOf, withBody } from "./events.ts";
import type { Row, Tables } from "./tables.ts";
import { causeOf, FAR, matches, type Query, termOf } from "./terms.ts";

/** A place in the ledger's order: by the time of failure, then by the order of recording. */
export type Position = Pick<Row, "at" | "seq">;

export interface Range {
  order: "newest" | "oldest";
  /** Starts past this position. */
  after?: Position;
  /** Leaves out what was recorded later. */
  throughSeq?: number;
  limit: number;
  /** Stops before the rows' sizes add up to more than this; the first row always comes. */
  maxBytes?: number;
  /** Whether bodies count toward `maxBytes`. */
  withBodies?: boolean;
}

/** One page of the rows that match. Its cost follows the page and not the ledger. */
export function search(tables: Tables, query: Query, range: Range): { rows: Row[]; more: boolean } {
  const { order, after, throughSeq = FAR, limit, maxBytes = FAR, withBodies } = range;
  const compare = (a: Position, b: Position): number => (order === "oldest" ? 1 : -1) * (a.at - b.at || a.seq - b.seq);
  const found = [
    ...named(tables, query).filter((row) => row.seq <= throughSeq && (after === undefined || compare(row, after) > 0)),
    ...(query.ids.length > 0 ? [] : posted(tables, query, range)),
  ].sort(compare);
  const rows: Row[] = [];
  let bytes = 0;
  for (const { seq } of found) {
    const row = tables.sql<Row>("SELECT * FROM entries WHERE seq = ?").get(seq);
    if (row === undefined || !matches(row, query)) continue;
    bytes += row.head.length + (withBodies ? row.bodyBytes : 0);
    if (rows.length === limit || (rows.length > 0 && bytes > maxBytes)) return { rows, more: true };
    rows.push(row);
  }
  return { rows, more: false };
}

export function countByCause(tables: Tables, query: Query): Map<Cause, number> {
  const counts = new Map<Cause, number>();
  const add = (state: number, count: number): void => {
    if (count > 0) counts.set(causeOf(state), count + (counts.get(causeOf(state)) ?? 0));
  };
  for (const { state } of named(tables, query)) add(state, 1);
  if (query.ids.length > 0) return counts;
  const { source, target, tenant, message, sinceMs, untilMs } = query;
  const tallied = source + target + message === "" && sinceMs === -FAR && untilMs === FAR;
  const tally = "SELECT sum(count) FROM tallies WHERE state = ? AND ? IN ('', tenant)";
  const scan = "SELECT count(*) FROM postings WHERE term = ? AND state = ? AND at >= ? AND at < ?";
  for (const state of query.states) {
    add(
      state,
      tallied ? tables.number(tally, state, tenant) : tables.number(scan, termOf(query), state, sinceMs, untilMs),
    );
  }
  return counts;
}

/** The few matches that are found by an id and not by a term. */
function named(tables: Tables, query: Query): Row[] {
  const rows =
    query.ids.length > 0
      ? [...new Set(query.ids)].flatMap((id) => tables.byId(id) ?? [])
      : tables.sql<Row>("SELECT entries.* FROM mentions JOIN entries USING (seq) WHERE key = ?").all(query.message);
  return rows.filter((row) => matches(row, query));
}

/** SQLite merges the states' runs of the index as it reads them, so it stops at the limit. */
function posted(tables: Tables, query: Query, { order, after, throughSeq = FAR, limit }: Range): Position[] {
  const newest = order === "newest";
  const low = !newest && after !== undefined && after.at >= query.sinceMs ? after : { at: query.sinceMs, seq: 0 };
  const high = newest && after !== undefined && after.at < query.untilMs ? after : { at: query.untilMs, seq: 0 };
  const run = (state: number): string =>
    `SELECT at, seq FROM postings WHERE term = @term AND state = ${state}
      AND (at, seq) > (@lowAt, @lowSeq) AND (at, seq) < (@highAt, @highSeq) AND seq <= @throughSeq`;
  const way = newest ? "DESC" : "ASC";
  const bounds = { lowAt: low.at, lowSeq: low.seq, highAt: high.at, highSeq: high.seq };
  return tables
    .sql<Position>(`${query.states.map(run).join(" UNION ALL ")} ORDER BY at ${way}, seq ${way} LIMIT @limit + 1`)
    .all({ term: termOf(query), ...bounds, throughSeq, limit });
}

/** A row without its body. One that fails its checksum is shown as far as its columns tell. */
export function entryOf(row: Row): LedgerEntry {
  return create(LedgerEntrySchema, {
    failure: isWhole(row) ? fromBinary(FailureSchema, row.head) : remainsOf(row),
    bodyBytes: row.bodyBytes,
    replayedAt: row.replayedAt === null ? undefined : timestampFromMs(row.replayedAt),
  });
}

/** A row with its body, or with `bodyLost` set if that fails its checksum. */
export function wholeEntryOf(tables: Tables, row: Row): LedgerEntry & { failure: Failure } {
  const entry = entryOf(row);
  const failure = entry.failure as Failure;
  const pieces = tables.sql<Buffer>("SELECT content FROM pieces WHERE seq = ? ORDER BY start").pluck().all(row.seq);
  const body = Buffer.concat(pieces.filter((piece) => Buffer.isBuffer(piece)));
  const intact = body.length === row.bodyBytes && checksumOf(body) === row.bodyChecksum;
  return { ...entry, failure: intact ? withBody(failure, body) : { ...failure, bodyLost: true } };
}

export function isWhole({ head, headChecksum }: Row): boolean {
  return Buffer.isBuffer(head) && checksumOf(head) === headChecksum;
}

function remainsOf(row: Row): Failure {
  const { id, ownId, tenant, messageId, correlationId } = row;
  const source = { site: row.sourceSite, adapter: row.sourceAdapter };
  const target = { site: row.targetSite, adapter: row.targetAdapter };
  return create(FailureSchema, {
    id,
    cause: causeOf(row.state),
    failedAt: timestampFromMs(row.at),
    detail: "this entry was damaged on disk: its headers and its history are lost",
    message: { id: ownId, source, target, tenant, messageId, correlationId },
  });
}
