import { messageOf } from "../../lib/errors.ts";
import { sqliteCode } from "../../lib/sqlite/database.ts";
import { MIB } from "../../lib/units.ts";
import type { StoreDisk } from "./disk.ts";
import type { Site } from "./site.ts";
import { isDiskFull } from "./store/committer.ts";

/** Gives what a Router does for its disk every second. */
export function diskTender({ store, alarms, log }: Site, disk: StoreDisk): () => void {
  let lastBytes = store.usedBytes;
  return () => {
    const quiet = Math.abs(store.usedBytes - lastBytes) < MIB / 4;
    lastBytes = store.usedBytes;
    try {
      disk.tend(quiet);
    } catch (error) {
      if (isDiskFull(error)) disk.makeRoom();
      log.debug(`the store's file cannot be tidied just now: ${messageOf(error)}`);
    }
    if (disk.isFull) alarms.raise("disk-full", "", "the disk under the store is full; free some space on it");
    else alarms.clear("disk-full", "");
  };
}

/** A commit failed, and is about to be tried again or refused. */
export function commitFailed({ alarms }: Site, disk: StoreDisk, error: unknown): void {
  if (sqliteCode(error) === "") return;
  if (isDiskFull(error)) disk.makeRoom();
  alarms.raise("store-failing", "", `the store cannot be written: ${messageOf(error)}; check its disk`);
}
