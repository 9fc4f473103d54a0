import { closeSync, existsSync, fstatSync, ftruncateSync, openSync, readFileSync, readSync } from "node:fs";
import { PAGE_BYTES } from "./database.ts";
import { type RawRow, rowsOfLeaf } from "./leaf.ts";
import { readWal, type Wal } from "./wal.ts";

// The layout is that of https://www.sqlite.org/fileformat2.html, sections 1.5 to 1.8.
const TABLE_LEAF = 0x0d;
const FIRST_FREE_TRUNK_AT = 32;
const MAP_ENTRY_BYTES = 5;
const PAGES_PER_MAP = Math.floor(PAGE_BYTES / MAP_ENTRY_BYTES) + 1;
const LOCK_PAGE = 2 ** 30 / PAGE_BYTES + 1;
const Use = { ROOT: 1, FREE: 2, BRANCH_OR_LEAF: 5 } as const;

export function walOf(file: string): Wal {
  return readWal(existsSync(`${file}-wal`) ? readFileSync(`${file}-wal`) : Buffer.alloc(0));
}

/**
 * A damaged store, read page by page. SQLite reaches a row only through the header, the schema and every page above
 * it; this needs only the row's own page. It does not tell which table a row is of, nor whether it is sound.
 */
export class Wreck {
  readonly #descriptor: number;
  readonly #wal: Wal;
  readonly #pageCount: number;

  constructor(file: string) {
    this.#descriptor = openSync(file, "r+");
    this.#wal = walOf(file);
    this.#pageCount = this.#wal.pageCount ?? Math.ceil(fstatSync(this.#descriptor).size / PAGE_BYTES);
  }

  /**
   * The pages that hold rows. A free page still holds deleted ones, and is left out. If whatever would say that a
   * page is free is lost too, it is `doubtful`.
   */
  leaves(): { sure: number[]; doubtful: number[] } {
    const free = this.#freeList();
    const sure: number[] = [];
    const doubtful: number[] = [];
    let map: { number: number; page: Buffer | undefined } | undefined;
    for (let number = 3; number <= this.#pageCount; number++) {
      const mapNumber = mapOf(number);
      if (number <= mapNumber) continue;
      if (map?.number !== mapNumber) map = { number: mapNumber, page: this.#page(mapNumber) };
      const use = map.page?.[MAP_ENTRY_BYTES * (number - mapNumber - 1)];
      const wrongBits = (this.#page(number, 1)?.[0] ?? 0) ^ TABLE_LEAF;
      if (use === Use.ROOT || use === Use.BRANCH_OR_LEAF) {
        if ((wrongBits & (wrongBits - 1)) === 0) sure.push(number);
      } else if (wrongBits === 0 && use !== Use.FREE && !free.has(number)) doubtful.push(number);
    }
    return { sure, doubtful };
  }

  rows(leaf: number, touched?: (page: number) => void): Iterable<RawRow> {
    const page = this.#page(leaf);
    if (page === undefined) return [];
    return rowsOfLeaf(page, (number) => {
      const next = this.#page(number);
      if (next !== undefined) touched?.(number);
      return next;
    });
  }

  /** The last page of the file that a leaf's rows lie in. */
  reach(leaf: number): number {
    let last = leaf;
    Array.from(
      this.rows(leaf, (number) => {
        last = Math.max(last, number);
      }),
    );
    return last;
  }

  /** Gives the file's pages after this one back to the disk. */
  cutAfter(page: number): void {
    if (fstatSync(this.#descriptor).size > page * PAGE_BYTES) ftruncateSync(this.#descriptor, page * PAGE_BYTES);
  }

  close(): void {
    closeSync(this.#descriptor);
  }

  #page(number: number, bytes = PAGE_BYTES): Buffer | undefined {
    if (number < 1 || number > this.#pageCount) return undefined;
    const logged = this.#wal.pages.get(number);
    if (logged !== undefined) return logged;
    const page = Buffer.alloc(bytes);
    try {
      return readSync(this.#descriptor, page, 0, bytes, (number - 1) * PAGE_BYTES) > 0 ? page : undefined;
    } catch (error) {
      // A bad sector.
      if ((error as NodeJS.ErrnoException).code === "EIO") return undefined;
      throw error;
    }
  }

  #freeList(): Set<number> {
    const free = new Set<number>();
    for (let number = this.#page(1)?.readUInt32BE(FIRST_FREE_TRUNK_AT) ?? 0; !free.has(number); ) {
      const trunk = this.#page(number);
      if (trunk === undefined || 8 + 4 * trunk.readUInt32BE(4) > PAGE_BYTES) break;
      free.add(number);
      for (let index = 0; index < trunk.readUInt32BE(4); index++) free.add(trunk.readUInt32BE(8 + 4 * index));
      number = trunk.readUInt32BE(0);
    }
    return free;
  }
}

/** The page of the pointer map that says what a page is used for. */
function mapOf(page: number): number {
  const map = page - ((page - 2) % PAGES_PER_MAP);
  return map === LOCK_PAGE ? map + 1 : map;
}
