import { statfsSync } from "node:fs";
import { dirname } from "node:path";
import { type Database, databaseBytes, type Statement, shrink } from "../../lib/sqlite/database.ts";
import { MIB } from "../../lib/units.ts";
import type { Disk } from "./site.ts";

const MEASURE_EVERY_MS = 50;
/** Less spare room than this, or than a quarter of the file, will soon be used again. */
const WORTH_SHRINKING_BYTES = MIB;
const SHRINK_PAGES = 4096;

/** The disk under the store's file. */
export class StoreDisk implements Disk {
  readonly #freePages: Statement<number>;
  readonly #pageBytes: number;
  #free = { bytes: 0, atMs: Number.NEGATIVE_INFINITY };
  #shrinking = false;

  constructor(private readonly db: Database) {
    this.#freePages = db.prepare<unknown[], number>("PRAGMA freelist_count").pluck();
    this.#pageBytes = db.pragma("page_size", { simple: true }) as number;
  }

  /** What the store could still take: the disk's free space, and the spare pages in its own file. */
  freeBytes(): number {
    if (performance.now() - this.#free.atMs >= MEASURE_EVERY_MS) {
      const { bavail, bsize } = statfsSync(dirname(this.db.name));
      this.#free = { bytes: bavail * bsize + this.#spareBytes(), atMs: performance.now() };
    }
    return this.#free.bytes;
  }

  fileBytes(): number {
    return databaseBytes(this.db.name);
  }

  /** Gives some spare pages back to the file system, if there are many. Call it while the store is quiet. */
  tidy(): void {
    if (!this.#shrinking && this.#spareBytes() < Math.max(WORTH_SHRINKING_BYTES, this.fileBytes() / 4)) return;
    this.#shrinking = shrink(this.db, SHRINK_PAGES);
  }

  #spareBytes(): number {
    return (this.#freePages.get() ?? 0) * this.#pageBytes;
  }
}
