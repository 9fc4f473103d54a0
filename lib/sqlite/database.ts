import { closeSync, existsSync, mkdirSync, openSync, readSync, statfsSync, statSync, truncateSync } from "node:fs";
import { dirname } from "node:path";
import Sqlite from "better-sqlite3";
import { FairleadError } from "../errors.ts";
import { MIB } from "../units.ts";

export type Database = Sqlite.Database;
export type Statement<Row = unknown> = Sqlite.Statement<unknown[], Row>;

export const PAGE_BYTES = 8192;

/** Each migration takes a store from the format before it to the next; the first creates format 1. */
export type Migrations = readonly string[];

/**
 * Opens a store for one writer, with an fsync at every commit, and brings it to the newest format. One written in
 * a newer format is refused untouched.
 */
export function openDatabase(file: string, migrations: Migrations): Database {
  if (file !== ":memory:") mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
  refuseNewer(file, readHeader(file).format, migrations.length);
  const db = new Sqlite(file, { timeout: 0 });
  try {
    db.pragma("locking_mode = EXCLUSIVE");
    const format = db.pragma("user_version", { simple: true }) as number;
    refuseNewer(file, format, migrations.length);
    if (format === 0) db.exec(`PRAGMA page_size = ${PAGE_BYTES}; PRAGMA auto_vacuum = INCREMENTAL`);
    db.pragma("journal_mode = WAL");
    db.pragma("synchronous = FULL");
    db.pragma("cell_size_check = ON");
    db.pragma(`journal_size_limit = ${16 * MIB}`);
    if (format < migrations.length) {
      db.exec(`BEGIN; ${migrations.slice(format).join(";")}; PRAGMA user_version = ${migrations.length}; COMMIT`);
      // The format belongs in the main file's header, where an older release looks before it opens anything.
      db.pragma("wal_checkpoint(TRUNCATE)");
    }
    return db;
  } catch (error) {
    db.close();
    throw error;
  }
}

/** What a store's header says; the format is zero if it has none. */
export function readHeader(file: string): { format: number; writable: boolean } {
  const none = { format: 0, writable: true };
  if (!existsSync(file)) return none;
  const header = Buffer.alloc(64);
  const descriptor = openSync(file, "r");
  readSync(descriptor, header);
  closeSync(descriptor);
  if (header.toString("latin1", 0, 15) !== "SQLite format 3") return none;
  return { format: header.readUInt32BE(60), writable: header.readUInt8(18) <= 2 };
}

export function refuseNewer(file: string, format: number, known: number): void {
  if (format <= known) return;
  throw new FairleadError(
    "FAILED_PRECONDITION",
    `${file} has format ${format}, and this release reads up to ${known}; it is untouched, so run a newer Fairlead on it`,
    { reason: "NEWER_FORMAT" },
  );
}

/** Holds a lock until the returned function is called or the process ends, however it ends. */
export function lock(file: string, holder: string): () => void {
  mkdirSync(dirname(file), { recursive: true, mode: 0o700 });
  if (fileBytes(file) > 0) truncateSync(file);
  const db = new Sqlite(file, { timeout: 1000 });
  try {
    db.exec("PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE");
  } catch (error) {
    db.close();
    if (!sqliteCode(error).startsWith("SQLITE_BUSY")) throw error;
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `another ${holder} is using ${dirname(file)}; stop it, or give this site its own --root`,
      { reason: "LOCKED" },
    );
  }
  return () => db.close();
}

export function sqliteCode(error: unknown): string {
  return error instanceof Sqlite.SqliteError ? error.code : "";
}

/** Whether SQLite found the file itself to be damaged. */
export function isDamage(error: unknown): boolean {
  return /^SQLITE_(CORRUPT|NOTADB|IOERR_SHORT_READ)/.test(sqliteCode(error));
}

export function fileBytes(file: string): number {
  return statSync(file, { throwIfNoEntry: false })?.size ?? 0;
}

/** The free space on the disk that holds a file. */
export function freeBytes(file: string): number {
  const { bavail, bsize } = statfsSync(dirname(file));
  return bavail * bsize;
}

/** The size of a store on disk, with its write-ahead log. */
export function databaseBytes(file: string): number {
  return fileBytes(file) + fileBytes(`${file}-wal`);
}

/** Gives up to `pages` free pages back to the file system. Returns whether more are left. */
export function shrink(db: Database, pages: number): boolean {
  db.exec(`PRAGMA incremental_vacuum(${pages})`);
  if ((db.pragma("freelist_count", { simple: true }) as number) > 0) return true;
  db.pragma("wal_checkpoint(TRUNCATE)");
  return false;
}
