import { type Database, openDatabase } from "../../../lib/sqlite/database.ts";
import { MIGRATIONS } from "./schema.ts";

export const STORE_FILE = "router.db";

export function openRouterDatabase(file: string): Database {
  return openDatabase(file, MIGRATIONS);
}
