import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { sealJson, unsealJson } from "./sealed.ts";

/** Small durable values by name, as JSON. Change them only inside `Store.write`. A damaged one reads as absent. */
export class Facts {
  readonly #get: Statement;
  readonly #set: Statement;
  readonly #delete: Statement;
  readonly #names: Statement<string>;

  constructor(
    db: Database,
    private readonly onDamage: (what: string) => void,
  ) {
    this.#get = db.prepare("SELECT value FROM facts WHERE name = ?").pluck();
    this.#set = db.prepare("INSERT INTO facts VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET value = excluded.value");
    this.#delete = db.prepare("DELETE FROM facts WHERE name = ?");
    this.#names = db.prepare<unknown[], string>("SELECT name FROM facts WHERE name >= ? AND name < ?").pluck();
  }

  get<T>(name: string): T | undefined {
    const sealed = this.#get.get(name);
    if (sealed === undefined) return undefined;
    const value = unsealJson<T>(name, sealed);
    if (value === undefined) this.onDamage(`the record ${JSON.stringify(name)} is damaged and is passed over`);
    return value;
  }

  set(name: string, value: unknown): void {
    this.#set.run(name, sealJson(name, value));
  }

  delete(name: string): void {
    this.#delete.run(name);
  }

  /** The names that start with `prefix`. */
  names(prefix: string): string[] {
    return this.#names.all(prefix, `${prefix}\u{10ffff}`);
  }
}
