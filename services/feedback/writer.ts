import { toBinary } from "@bufbuild/protobuf";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import { FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import type { FailureAdded, LedgerEvent } from "../../gen/fairlead/v1/ledger_pb.ts";
import { asBuffer, NO_BYTES } from "../../lib/bytes.ts";
import { checksumOf, withBody } from "./events.ts";
import type { Row, Tables } from "./tables.ts";
import { causeOf, type Facets, facetsOf, messageKeysOf, stateOf, termsOf } from "./terms.ts";

/**
 * Most message keys belong to a few failures, which a search can simply read. A key with more than this many, such as
 * a stream's correlation id, has its further failures posted under terms of its own.
 */
const MAX_MENTIONS = 16;

/** Changes a ledger's tables within one transaction. */
export class Writer {
  readonly #terms = new Map<string, bigint[]>();

  constructor(
    private readonly tables: Tables,
    private readonly nowMs: number,
  ) {}

  /** A failure that the event adds gets a `seq` of at least `leastSeq`. */
  apply({ kind }: LedgerEvent, leastSeq = 0): void {
    const rowsOf = (ids: string[]): Row[] => [...new Set(ids)].flatMap((id) => this.tables.byId(id) ?? []);
    if (kind.case === "added") this.#add(kind.value, leastSeq);
    if (kind.case === "purged") for (const row of rowsOf(kind.value.ids)) this.remove(row);
    if (kind.case === "piece") {
      for (const row of rowsOf([kind.value.id])) this.#addPiece(row.seq, kind.value.start, kind.value.content);
    }
    if (kind.case === "replayed") {
      const { ids, replayedAt } = kind.value;
      for (const row of rowsOf(ids)) this.#markReplayed(row, replayedAt === undefined ? 0 : timestampMs(replayedAt));
    }
  }

  remove(row: Row): void {
    const { tables } = this;
    this.#index(row, -1);
    for (const key of messageKeysOf(row))
      tables.sql("DELETE FROM mentions WHERE key = ? AND seq = ?").run(key, row.seq);
    tables.sql("DELETE FROM pieces WHERE seq = ?").run(row.seq);
    tables.sql("DELETE FROM entries WHERE seq = ?").run(row.seq);
  }

  /** Adds a row to `entries` alone, unless it is there. */
  insert(row: Row): void {
    this.tables
      .sql(`INSERT OR IGNORE INTO entries VALUES (
        @seq, @id, @at, @state, @tenant, @sourceSite, @sourceAdapter, @targetSite, @targetAdapter, @ownId, @messageId,
        @correlationId, @commonKeys, @recordedMs, @replayedAt, @bodyBytes, @bodyChecksum, @headChecksum, @head)`)
      .run(row);
  }

  /** Makes a row that is in `entries` alone one that searches find. */
  reindex(row: Row): void {
    const commonKeys = this.#mention(row, row.seq);
    if (commonKeys !== row.commonKeys) {
      this.tables.sql("UPDATE entries SET commonKeys = ? WHERE seq = ?").run(commonKeys, row.seq);
    }
    this.#index({ ...row, commonKeys }, 1);
  }

  #add({ failure, bodyBytes, bodyChecksum }: FailureAdded, leastSeq: number): void {
    const { tables } = this;
    if (failure === undefined || tables.byId(failure.id) !== undefined) return;
    const seq = Math.max(tables.lastSeq + 1, leastSeq);
    const facets = facetsOf(failure);
    const commonKeys = this.#mention(facets, seq);
    const head = asBuffer(toBinary(FailureSchema, withBody(failure, NO_BYTES)));
    const checksums = { bodyBytes, bodyChecksum, headChecksum: checksumOf(head) };
    const times = { recordedMs: this.nowMs, replayedAt: null };
    const row = { seq, id: failure.id, ...facets, commonKeys, ...times, ...checksums, head };
    this.insert(row);
    this.#addPiece(seq, 0, failure.message?.body ?? NO_BYTES);
    this.#index(row, 1);
  }

  /** Returns the row's `commonKeys`. */
  #mention(facets: Facets, seq: number): number {
    const { tables } = this;
    let commonKeys = 0;
    for (const [bit, key] of messageKeysOf(facets).entries()) {
      if (tables.number("SELECT count(*) FROM mentions WHERE key = ?", key) >= MAX_MENTIONS) commonKeys |= 1 << bit;
      else tables.sql("INSERT OR IGNORE INTO mentions VALUES (?, ?)").run(key, seq);
    }
    return commonKeys;
  }

  #addPiece(seq: number, start: number, content: Uint8Array): void {
    if (content.length === 0) return;
    this.tables.sql("INSERT OR IGNORE INTO pieces VALUES (?, ?, ?)").run(seq, start, asBuffer(content));
  }

  #markReplayed(row: Row, replayedAt: number): void {
    if (row.replayedAt !== null) return;
    const state = stateOf(causeOf(row.state), true);
    this.#index(row, -1);
    this.tables.sql("UPDATE entries SET state = ?, replayedAt = ? WHERE seq = ?").run(state, replayedAt, row.seq);
    this.#index({ ...row, state }, 1);
  }

  /** Puts a row into the postings and tallies, or takes it out. */
  #index(row: Row, change: 1 | -1): void {
    const { tables } = this;
    const { tenant, state, at, seq } = row;
    const post = tables.sql(
      change > 0
        ? "INSERT OR IGNORE INTO postings VALUES (?, ?, ?, ?)"
        : "DELETE FROM postings WHERE term = ? AND state = ? AND at = ? AND seq = ?",
    );
    const common = messageKeysOf(row).filter((_key, bit) => row.commonKeys & (1 << bit));
    for (const message of ["", ...common])
      for (const term of this.#termsOf(row, message)) post.run(term, state, at, seq);
    tables
      .sql(`INSERT INTO tallies VALUES (?, ?, ?, ?)
        ON CONFLICT DO UPDATE SET count = count + excluded.count, bytes = bytes + excluded.bytes`)
      .run(tenant, state, change, change * (row.head.length + row.bodyBytes));
    if (change < 0) tables.sql("DELETE FROM tallies WHERE tenant = ? AND state = ? AND count <= 0").run(tenant, state);
  }

  /** The failures of one batch mostly share their addresses. */
  #termsOf(row: Row, message: string): bigint[] {
    const key = JSON.stringify([
      row.tenant,
      row.sourceSite,
      row.sourceAdapter,
      row.targetSite,
      row.targetAdapter,
      message,
    ]);
    const terms = this.#terms.get(key) ?? termsOf(row, message);
    this.#terms.set(key, terms);
    return terms;
  }
}
