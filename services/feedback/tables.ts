import type { Database, Migrations, Statement } from "../../lib/sqlite/database.ts";
import type { Facets } from "./terms.ts";

export const MIGRATIONS: Migrations = [
  `CREATE TABLE entries (
    seq INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, at INTEGER NOT NULL, state INTEGER NOT NULL,
    tenant TEXT NOT NULL, sourceSite TEXT NOT NULL, sourceAdapter TEXT NOT NULL,
    targetSite TEXT NOT NULL, targetAdapter TEXT NOT NULL,
    ownId TEXT NOT NULL, messageId TEXT NOT NULL, correlationId TEXT NOT NULL, commonKeys INTEGER NOT NULL,
    recordedMs INTEGER NOT NULL, replayedAt INTEGER,
    bodyBytes INTEGER NOT NULL, bodyChecksum INTEGER NOT NULL, headChecksum INTEGER NOT NULL, head BLOB NOT NULL
  );
  CREATE INDEX entries_by_tenant ON entries (tenant);
  CREATE TABLE pieces (seq INTEGER NOT NULL, start INTEGER NOT NULL, content BLOB NOT NULL, PRIMARY KEY (seq, start));
  CREATE TABLE postings (
    term INTEGER, state INTEGER, at INTEGER, seq INTEGER, PRIMARY KEY (term, state, at, seq)
  ) WITHOUT ROWID;
  CREATE TABLE mentions (key TEXT, seq INTEGER, PRIMARY KEY (key, seq)) WITHOUT ROWID;
  CREATE TABLE tallies (
    tenant TEXT, state INTEGER, count INTEGER NOT NULL, bytes INTEGER NOT NULL, PRIMARY KEY (tenant, state)
  ) WITHOUT ROWID;
  CREATE TABLE marks (name TEXT PRIMARY KEY, value) WITHOUT ROWID`,
];

/** A row of `entries`. */
export interface Row extends Facets {
  /** The order of recording. It is never reused. */
  seq: number;
  id: string;
  /** A bit for each of its message keys that is in `postings` and not in `mentions`. */
  commonKeys: number;
  /** On the ledger's own clock. */
  recordedMs: number;
  replayedAt: number | null;
  bodyBytes: number;
  bodyChecksum: number;
  headChecksum: number;
  /** The encoded Failure, without its body. */
  head: Buffer;
}

/** What the ledger remembers beside its entries. */
export interface Marks {
  /** The ledger's own clock: how long it has run. A wrong time of day therefore never expires anything. */
  clockMs: number;
  /** The offset and the id of the last event read from a cluster's stream. */
  streamOffset: number;
  streamEventId: string;
  /** The entries after the first of these, up to the second, are not yet in a cluster's stream. */
  unsharedAfter: number;
  unsharedThrough: number;
}

/** An open ledger file, whose statements are each prepared once. */
export class Tables {
  readonly #statements = new Map<string, Statement>();

  constructor(readonly db: Database) {}

  sql<Result = unknown>(text: string): Statement<Result> {
    if (!this.#statements.has(text)) this.#statements.set(text, this.db.prepare(text));
    return this.#statements.get(text) as Statement<Result>;
  }

  number(text: string, ...values: unknown[]): number {
    return this.sql<number | null>(text).pluck().get(values) ?? 0;
  }

  byId(id: string): Row | undefined {
    return this.sql<Row>("SELECT * FROM entries WHERE id = ?").get(id);
  }

  /** The first entry recorded after `seq`. */
  after(seq: number): Row | undefined {
    return this.sql<Row>("SELECT * FROM entries WHERE seq > ? ORDER BY seq LIMIT 1").get(seq);
  }

  get lastSeq(): number {
    return this.number("SELECT seq FROM sqlite_sequence WHERE name = 'entries'");
  }

  mark<Name extends keyof Marks>(name: Name): Marks[Name] | undefined {
    return this.sql<Marks[Name]>("SELECT value FROM marks WHERE name = ?").pluck().get(name);
  }

  /** An undefined value removes its mark. */
  setMarks(marks: Partial<Marks>): void {
    for (const [name, value] of Object.entries(marks)) {
      if (value === undefined) this.sql("DELETE FROM marks WHERE name = ?").run(name);
      else this.sql("INSERT OR REPLACE INTO marks VALUES (?, ?)").run(name, value);
    }
  }
}
