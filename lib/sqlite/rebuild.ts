import { closeSync, existsSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { FairleadError, messageOf } from "../errors.ts";
import { MIB } from "../units.ts";
import {
  type Database,
  databaseBytes,
  freeBytes,
  isDamage,
  type Migrations,
  openDatabase,
  PAGE_BYTES,
  sqliteCode,
} from "./database.ts";
import { type ContentCheck, openIfSound } from "./examine.ts";
import type { RawRow } from "./leaf.ts";
import { copiesOf, dropCopies, setAside } from "./set-aside.ts";
import { Wreck } from "./wreck.ts";

const LEAVES_PER_COMMIT = 512;
/** On a disk that is short of space, the damaged file is copied from its end, and given up as it goes. */
const MAX_PAGES_PER_CUT = 1024;

/** What was wrong with a store, and where it is now. */
export interface Damage {
  problem: string;
  aside: string;
  /** The disk had no room for two stores, so the damaged one was used up as it was copied. */
  consumed: boolean;
}

/** How one kind of store is checked and rebuilt. Both steps of a rebuild may be cut short and run again. */
export interface Rebuilding {
  migrations: Migrations;
  check: ContentCheck;
  /** Puts a row of the damaged store in the new one, if it is sound and not there yet. */
  keeper(draft: Database): (row: RawRow) => void;
  /** Makes the rows that were kept agree with each other. */
  mend(draft: Database, damage: Damage): void;
  /** Told before the work starts, which may take minutes. */
  began(problem: string): void;
}

/** Opens a store, creating it if there is none. A damaged one is set aside, and rebuilt from what can be read. */
export function openOrRebuild(file: string, rebuilding: Rebuilding): Database {
  const { migrations, check } = rebuilding;
  let problem: string | undefined;
  if (existsSync(draftOf(file))) problem = "an earlier repair was cut short";
  else if (!existsSync(file)) create(file, migrations);
  else if (existsSync(markerOf(file))) problem = "it could not be read while in use";
  else {
    const opened = openIfSound(file, migrations, check);
    if (typeof opened !== "string") return opened;
    problem = opened;
  }
  try {
    if (problem !== undefined) rebuild(file, problem, rebuilding);
  } catch (error) {
    if (!/^SQLITE_(FULL|IOERR)/.test(sqliteCode(error))) throw error;
    const mend = "free 20 MB on its disk, and the repair goes on at the next start";
    throw new FairleadError("RESOURCE_EXHAUSTED", `${file} is damaged (${problem}): ${messageOf(error)}; ${mend}`, {
      reason: "STORE_FULL",
    });
  }
  return openDatabase(file, migrations);
}

/** Has the next `openOrRebuild` rebuild a store. The marker is empty, so that a full disk can take it. */
export function markDamaged(file: string): void {
  writeFileSync(markerOf(file), "");
}

const markerOf = (file: string): string => `${file}.needs-repair`;
const draftOf = (file: string): string => `${file}.repairing`;

/** A store gets its name only once it is whole, so an empty file is always damage. */
function create(file: string, migrations: Migrations): void {
  const fresh = `${file}.new`;
  remove(fresh);
  openDatabase(fresh, migrations).close();
  putInPlace(fresh, file);
}

function rebuild(file: string, problem: string, rebuilding: Rebuilding): void {
  rebuilding.began(problem);
  const draft = openDraft(draftOf(file), rebuilding.migrations);
  try {
    const there = existsSync(file);
    const consumed = there && copyRows(file, draft, rebuilding.keeper(draft));
    rebuilding.mend(draft, { problem, consumed, aside: there ? setAside(file) : (copiesOf(file)[0] ?? file) });
    draft.pragma("wal_checkpoint(TRUNCATE)");
  } finally {
    draft.close();
  }
  putInPlace(draftOf(file), file);
}

function openDraft(file: string, migrations: Migrations): Database {
  try {
    return openDatabase(file, migrations);
  } catch (error) {
    if (!isDamage(error)) throw error;
    remove(file);
    return openDatabase(file, migrations);
  }
}

/** Returns whether the damaged file had to be consumed. */
function copyRows(file: string, draft: Database, keep: (row: RawRow) => void): boolean {
  if (!hasRoomForCopy(file)) dropCopies(file, 0);
  const wreck = new Wreck(file);
  const copy = draft.transaction((leaves: number[]) => {
    for (const leaf of leaves) for (const row of wreck.rows(leaf)) keep(row);
  });
  try {
    // A doubtful page may hold an older form of a row, so it comes last.
    const { sure, doubtful } = wreck.leaves();
    const leaves = [...sure, ...doubtful];
    if (hasRoomForCopy(file)) {
      for (let at = 0; at < leaves.length; at += LEAVES_PER_COMMIT) copy(leaves.slice(at, at + LEAVES_PER_COMMIT));
      return false;
    }
    const left = leaves.map((leaf) => ({ leaf, reach: wreck.reach(leaf) })).sort((a, b) => a.reach - b.reach);
    for (let last = left.at(-1); last !== undefined; last = left.at(-1)) {
      wreck.cutAfter(last.reach);
      const downTo = last.reach - Math.min(MAX_PAGES_PER_CUT, freeBytes(file) / PAGE_BYTES / 8);
      copy(left.splice(left.findLastIndex(({ reach }) => reach < downTo) + 1).map(({ leaf }) => leaf));
      draft.pragma("wal_checkpoint(TRUNCATE)");
    }
    wreck.cutAfter(1);
    return true;
  } finally {
    wreck.close();
  }
}

function hasRoomForCopy(file: string): boolean {
  const bytes = databaseBytes(file);
  return freeBytes(file) > 1.5 * bytes + Math.min(bytes, 64 * MIB);
}

function putInPlace(draft: string, file: string): void {
  for (const stale of [`${file}-wal`, markerOf(file)]) rmSync(stale, { force: true });
  renameSync(draft, file);
  if (process.platform === "win32") return;
  const folder = openSync(dirname(file), "r");
  fsyncSync(folder);
  closeSync(folder);
}

function remove(file: string): void {
  for (const suffix of ["-wal", "-journal", ""]) rmSync(file + suffix, { force: true });
}
