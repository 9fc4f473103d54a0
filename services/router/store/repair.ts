import { rmSync } from "node:fs";
import type { Log } from "../../../lib/log.ts";
import type { Database } from "../../../lib/sqlite/database.ts";
import { type Damage, openOrRebuild } from "../../../lib/sqlite/rebuild.ts";
import { ballastOf } from "../disk.ts";
import type { ClockMark } from "../site-clock.ts";
import { Facts } from "./facts.ts";
import { unsealLane } from "./lanes.ts";
import { type Salvaged, salvage } from "./salvage.ts";
import { MIGRATIONS } from "./schema.ts";
import { unseal } from "./sealed.ts";
import { soundRowKeeper } from "./sound-rows.ts";

/** The last repair, kept in the store that it made. */
export interface Repair extends Salvaged {
  /** The time of day. */
  atMs: number;
  /** What happened, for people. */
  detail: string;
}

export const REPAIR_FACT = "repair";

/** Opens a Router's store, and first repairs it if it is damaged. `epoch` is random, as a boot id is. */
export function openRepaired(file: string, epoch: number, wallMs: number, log: Log): Database {
  return openOrRebuild(file, {
    migrations: MIGRATIONS,
    check: recordsProblem,
    keeper: soundRowKeeper,
    began(problem) {
      log.warn(`${file} is damaged (${problem}); copying what can be read to a new store`);
      rmSync(ballastOf(file), { force: true });
    },
    mend(draft, damage) {
      const salvaged = salvage(draft, epoch, wallMs);
      const facts = new Facts(draft, () => {});
      // Under a new id, the sites that link here log the reset too.
      facts.delete("store");
      // Deadlines and delays are on the site's clock, which would otherwise begin again at zero.
      if (facts.get("clock") === undefined) {
        facts.set("clock", { nowMs: salvaged.latestMs, wallMs: 0, bootId: "", uptimeMs: 0 } satisfies ClockMark);
      }
      facts.set(REPAIR_FACT, { ...salvaged, atMs: wallMs, detail: describe(damage, salvaged) } satisfies Repair);
    },
  });
}

/** Entries and bodies are not read here: each is checked when it is used, and a damaged one harms no other. */
function recordsProblem(db: Database): string | undefined {
  for (const [id, value] of db.prepare<[], [number, unknown]>("SELECT * FROM lanes").raw().iterate()) {
    if (unsealLane(id, value) === undefined) return "the record of a queue fails its checksum";
  }
  for (const [name, value] of db.prepare<[], [unknown, unknown]>("SELECT * FROM facts").raw().iterate()) {
    if (unseal(String(name), value) === undefined) return "a record fails its checksum";
  }
  return undefined;
}

function describe({ problem, aside, consumed }: Damage, { kept, failed, missing }: Salvaged): string {
  const lost = missing > 0 ? `at least ${missing} are lost` : "any others that it held are lost";
  const remains = consumed
    ? "The disk had no room for a copy of it"
    : `It is set aside as ${aside}, which may be deleted`;
  return `the store was damaged (${problem}): ${kept} messages are kept, ${failed} go to the ledger, and ${lost}. ${remains}; check the disk`;
}
