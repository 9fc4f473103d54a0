import { messageOf } from "../errors.ts";
import { MIB } from "../units.ts";
import {
  type Database,
  databaseBytes,
  fileBytes,
  isDamage,
  type Migrations,
  openDatabase,
  readHeader,
  refuseNewer,
  type Statement,
  sqliteCode,
} from "./database.ts";
import { walOf } from "./wreck.ts";

/** A larger store is not read through at each start, so that a backlog does not delay it. */
const MAX_CHECKED_BYTES = 64 * MIB;

/** No release will have a higher format, so one is damage and not an upgrade. */
const MAX_FORMAT = 0xffff;

/** What is wrong with a store's own content, if anything. It runs at every start. */
export type ContentCheck = (db: Database) => string | undefined;

/** Opens an existing store, or says in words how it is damaged. */
export function openIfSound(file: string, migrations: Migrations, check: ContentCheck): Database | string {
  const { format, writable } = readHeader(file);
  if (format <= MAX_FORMAT) refuseNewer(file, format, migrations.length);
  // SQLite would take these for a new store, or for the end of the log, and write over the evidence.
  if (fileBytes(file) === 0) return "it is empty";
  if (format === 0 || format > MAX_FORMAT || !writable) return "its header is not that of a store";
  if (walOf(file).damaged) return "its write-ahead log fails a checksum";
  const thorough = databaseBytes(file) <= MAX_CHECKED_BYTES;
  let db: Database | undefined;
  let problem: string | undefined;
  try {
    db = openDatabase(file, migrations);
    problem = schemaProblem(db, migrations) ?? (thorough ? treeProblem(db) : undefined) ?? check(db);
    if (problem === undefined) return db;
  } catch (error) {
    // Some flaws in a header or a schema have no code of their own.
    if (!isDamage(error) && sqliteCode(error) !== "SQLITE_ERROR") {
      db?.close();
      throw error;
    }
    problem = messageOf(error);
  }
  db?.close();
  return problem;
}

function schemaProblem(db: Database, migrations: Migrations): string | undefined {
  const schemaOf = (each: Database): string[] =>
    each
      .prepare<[], string>("SELECT concat_ws(' ', type, name, tbl_name, sql) FROM sqlite_schema")
      .pluck()
      .all()
      .map((text) => text.replace(/\s+/g, " "));
  const model = openDatabase(":memory:", migrations);
  const expected = schemaOf(model);
  model.close();
  const found = schemaOf(db);
  return expected.every((each) => found.includes(each)) ? undefined : "its list of tables is not as it was written";
}

function treeProblem(db: Database): string | undefined {
  const verdict = String(db.pragma("integrity_check(1)", { simple: true }));
  return verdict === "ok" ? undefined : verdict.replace(/^\*\*\*.*\n/, "");
}

/** Calls `found` when any statement prepared from now on meets damage, even one whose caller swallows the error. */
export function watchForDamage(db: Database, found: (error: unknown) => void): void {
  const watched =
    <Args extends unknown[], Result>(call: (...args: Args) => Result) =>
    (...args: Args): Result => {
      try {
        return call(...args);
      } catch (error) {
        if (isDamage(error)) found(error);
        throw error;
      }
    };
  const prepare = watched(db.prepare.bind(db) as (sql: string) => Statement);
  db.exec = watched(db.exec.bind(db));
  db.prepare = ((sql: string): Statement => {
    const statement = prepare(sql);
    statement.run = watched(statement.run.bind(statement));
    statement.get = watched(statement.get.bind(statement));
    statement.all = watched(statement.all.bind(statement));
    return statement;
  }) as Database["prepare"];
}
