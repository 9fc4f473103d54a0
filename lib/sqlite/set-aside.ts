import { existsSync, readdirSync, renameSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";

const COPIES_KEPT = 3;

/** Moves a damaged, closed store out of the way, with its log, and returns where to. The newest few are kept. */
export function setAside(file: string): string {
  const aside = `${file}.damaged-${new Date().toISOString().replace(/[-:.]/g, "")}`;
  // The log goes first: left behind by a crash, it would be applied to the next store.
  for (const suffix of ["-wal", ""]) if (existsSync(file + suffix)) renameSync(file + suffix, aside + suffix);
  dropCopies(file, COPIES_KEPT);
  return aside;
}

/** Deletes the copies of a store that were set aside, but for the newest `keep`. */
export function dropCopies(file: string, keep: number): void {
  for (const copy of copiesOf(file).slice(keep)) {
    for (const suffix of ["-wal", ""]) rmSync(copy + suffix, { force: true });
  }
}

/** The copies of a store that were set aside, newest first. */
export function copiesOf(file: string): string[] {
  return readdirSync(dirname(file))
    .filter((name) => name.startsWith(`${basename(file)}.damaged-`) && !name.endsWith("-wal"))
    .map((name) => join(dirname(file), name))
    .sort()
    .reverse();
}
