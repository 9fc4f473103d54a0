import { randomInt } from "node:crypto";
import { messageOf } from "../../../lib/errors.ts";
import type { Log } from "../../../lib/log.ts";
import type { Database } from "../../../lib/sqlite/database.ts";
import { watchForDamage } from "../../../lib/sqlite/examine.ts";
import { markDamaged } from "../../../lib/sqlite/rebuild.ts";
import { DAY_MS } from "../../../lib/units.ts";
import type { Site } from "../site.ts";
import { openRepaired, REPAIR_FACT, type Repair } from "./repair.ts";

export const STORE_FILE = "router.db";

/** Opens the store, repairing it first if need be. Damage that SQLite meets later ends the process. */
export function openRouterDatabase(file: string, log: Log): Database {
  const db = openRepaired(file, randomInt(2 ** 48 - 1), Date.now(), log);
  watchForDamage(db, (error) => exitForRepair(file, error, log));
  return db;
}

/** Everything in memory rests on the store, so a repair takes a new start. To the store this is one more crash. */
export function exitForRepair(file: string, error: unknown, log: Log): never {
  log.fatal(`${file} is damaged (${messageOf(error)}); the Router stops, and repairs it when it starts again`);
  try {
    markDamaged(file);
  } catch (failure) {
    log.fatal(`it cannot be marked for repair: ${messageOf(failure)}; check its disk`);
  }
  process.exit(1);
}

/** Raises the alarm of a repair, also at the restarts of the day after it. */
export function announceRepair({ store, alarms, clock }: Site): void {
  const repair = store.facts.get<Repair>(REPAIR_FACT);
  if (repair === undefined || Math.abs(clock.wall() - repair.atMs) > DAY_MS) return;
  alarms.raise("store-damaged", "repair", repair.detail);
}
