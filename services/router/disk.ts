import { randomBytes } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { type Database, databaseBytes, fileBytes, freeBytes, PAGE_BYTES, shrink } from "../../lib/sqlite/database.ts";
import { MIB } from "../../lib/units.ts";
import type { Disk } from "./site.ts";

const MEASURE_EVERY_MS = 50;
/** Less spare room than this, or than a quarter of the file, will soon be used again. */
const WORTH_SHRINKING_BYTES = MIB / 8;
const MAX_SHRINK_PAGES = 4096;
/** The write-ahead log is emptied into the file at this many pages, or sooner on a disk that is short of space. */
const MAX_LOG_PAGES = 1000;
const MIN_LOG_PAGES = 8;
/** Even a deletion must first be written to the log. This much is held back for when something else fills the disk. */
const BALLAST_BYTES = MIB;
const BALLAST_FROM_FREE_BYTES = 4 * BALLAST_BYTES;

export const ballastOf = (file: string): string => `${file}.ballast`;

/** The disk under the store's file. */
export class StoreDisk implements Disk {
  readonly #ballast: string;
  readonly #pages: () => number;
  readonly #freePages: () => number;
  #free = { bytes: 0, atMs: Number.NEGATIVE_INFINITY };
  #logPages = MAX_LOG_PAGES;
  #shrinking = false;

  constructor(private readonly db: Database) {
    const counter = (name: string): (() => number) => {
      const statement = db.prepare<unknown[], number>(`PRAGMA ${name}`).pluck();
      return () => statement.get() ?? 0;
    };
    this.#ballast = ballastOf(db.name);
    this.#pages = counter("page_count");
    this.#freePages = counter("freelist_count");
    this.#fitToDisk();
  }

  /** What the store could still take: the disk's free space, and the spare pages in its own file. */
  freeBytes(): number {
    if (performance.now() - this.#free.atMs >= MEASURE_EVERY_MS) {
      this.#free = { bytes: freeBytes(this.db.name) + this.#spareBytes(), atMs: performance.now() };
    }
    return this.#free.bytes;
  }

  fileBytes(): number {
    return databaseBytes(this.db.name);
  }

  /** The disk is so full that no ballast is held. */
  get isFull(): boolean {
    return fileBytes(this.#ballast) < BALLAST_BYTES;
  }

  /** Call it when a commit has found the disk full. Gives up the ballast, and has the log begin again in place. */
  makeRoom(): void {
    rmSync(this.#ballast, { force: true });
    this.#free.atMs = Number.NEGATIVE_INFINITY;
    this.#fitLog(freeBytes(this.db.name));
    try {
      this.db.exec("PRAGMA wal_checkpoint(RESTART)");
    } catch {
      // The commit is tried again, and its caller learns that the disk is full.
    }
  }

  /** Call it every second. Shrinking moves pages about, so it waits until the store is `quiet`. */
  tend(quiet: boolean): void {
    this.#fitToDisk();
    // The log can begin again only once the file has grown to hold its pages, and the ballast must cover that.
    if (this.#pages() * PAGE_BYTES - fileBytes(this.db.name) > BALLAST_BYTES / 4) {
      this.db.exec("PRAGMA wal_checkpoint(PASSIVE)");
    }
    const worthIt = this.#spareBytes() >= Math.max(WORTH_SHRINKING_BYTES, fileBytes(this.db.name) / 4);
    if (!quiet || !(worthIt || this.#shrinking)) return;
    this.#shrinking = shrink(this.db, this.#logPages < MAX_LOG_PAGES ? 4 * this.#logPages : MAX_SHRINK_PAGES);
  }

  #fitToDisk(): void {
    const free = freeBytes(this.db.name);
    this.#fitLog(free);
    if (!this.isFull || free < BALLAST_FROM_FREE_BYTES) return;
    try {
      // Random, since a file system may compress zeros to nothing.
      writeFileSync(this.#ballast, randomBytes(BALLAST_BYTES));
    } catch {
      rmSync(this.#ballast, { force: true });
    }
  }

  #fitLog(free: number): void {
    const pages = Math.min(MAX_LOG_PAGES, Math.max(MIN_LOG_PAGES, Math.floor(free / 16 / PAGE_BYTES)));
    if (pages !== this.#logPages) this.db.exec(`PRAGMA wal_autocheckpoint = ${pages}`);
    this.#logPages = pages;
  }

  #spareBytes(): number {
    return this.#freePages() * PAGE_BYTES;
  }
}
