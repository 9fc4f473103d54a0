import type { Log } from "../../../lib/log.ts";
import type { Database } from "../../../lib/sqlite/database.ts";
import { type Damage, openOrRebuild } from "../../../lib/sqlite/rebuild.ts";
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

/** Opens a Router's store, and first repairs it if it is damaged. `epoch` is this start's boot id. */
export function openRepaired(file: string, epoch: number, wallMs: number, log: Log): Database {
  return openOrRebuild(file, {
    migrations: MIGRATIONS,
    check: recordsProblem,
    keeper: soundRowKeeper,
    began(problem) {
      log.warn(`${file} is damaged (${problem}); copying what can be read to a new store`);
      log.flush();
    },
    mend(draft, damage) {
      const salvaged = salvage(draft, epoch, wallMs);
      const facts = new Facts(draft, () => {});
      // Under a new id, the sites that link here log the reset too.
      facts.delete("store");
      facts.set(REPAIR_FACT, { ...salvaged, atMs: wallMs, detail: describe(damage, salvaged) } satisfies Repair);
    },
  });
}

/** Entries and bodies are not read here: each is checked when it is used, and a damaged one harms no other. */
function recordsProblem(db: Database, thorough: boolean): string | undefined {
  for (const [id, value] of db.prepare<[], [number, unknown]>("SELECT * FROM lanes").raw().iterate()) {
    if (unsealLane(id, value) === undefined) return "the record of a queue fails its checksum";
  }
  if (!thorough) return undefined;
  for (const [name, value] of db.prepare<[], [unknown, unknown]>("SELECT * FROM facts").raw().iterate()) {
    if (unseal(String(name), value) === undefined) return "a record fails its checksum";
  }
  return undefined;
}

function describe({ problem, aside, consumed }: Damage, { kept, failed, missing }: Salvaged): string {
  const lost = missing > 0 ? `at least ${missing} are lost` : "any others that it held are lost";
  const remains = consumed ? "The disk had no room for a copy, so only its beginning is" : "It is";
  return `the store was damaged (${problem}): ${kept} messages are kept, ${failed} go to the ledger, and ${lost}. ${remains} set aside as ${aside}, which may be deleted; check the disk`;
}
