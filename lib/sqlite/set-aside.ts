import { existsSync, readdirSync, renameSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";

const COPIES_KEPT = 3;

/** Moves a damaged, closed store out of the way, with its log, and returns where to. The newest few are kept. */
export function setAside(file: string): string {
  const aside = `${file}.damaged-${new Date().toISOString().replace(/[-:.]/g, "")}`;
  // The log goes first: left behind by a crash, it would be applied to the next store.
  for (const suffix of ["-wal", ""]) if (existsSync(file + suffix)) renameSync(file + suffix, aside + suffix);
  const copies = readdirSync(dirname(file)).filter(
    (name) => name.startsWith(`${basename(file)}.damaged-`) && !name.endsWith("-wal"),
  );
  for (const name of copies.sort().slice(0, -COPIES_KEPT)) {
    for (const suffix of ["-wal", ""]) rmSync(join(dirname(file), name + suffix), { force: true });
  }
  return aside;
}
