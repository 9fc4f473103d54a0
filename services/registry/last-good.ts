import { join } from "node:path";
import { fromBinary, toBinary } from "@bufbuild/protobuf";
import type { Log } from "../../lib/log.ts";
import { type Database, databaseBytes, isDamage } from "../../lib/sqlite/database.ts";
import { markDamaged, openOrRebuild } from "../../lib/sqlite/rebuild.ts";
import type { Entry, InForce } from "./in-force.ts";
import type { Config, Kind } from "./kinds.ts";
import { versionOf } from "./reading.ts";

const FILE_NAME = "registry.db";

const MIGRATIONS = [
  `CREATE TABLE in_force (
    kind TEXT NOT NULL, id TEXT NOT NULL, file TEXT NOT NULL, config BLOB NOT NULL, etag TEXT NOT NULL,
    PRIMARY KEY (kind, id)
  ) WITHOUT ROWID`,
];

interface Row {
  kind: string;
  file: string;
  config: Buffer;
  etag: string;
}

/** What was last in force, kept so that a restart finds the last good version of a file that has turned invalid. */
export class LastGood {
  readonly #file: string;
  readonly #saved = new Map<Kind, InForce>();
  #db: Database;
  #rows: Row[];

  constructor(
    dataFolder: string,
    private readonly log: Log,
  ) {
    this.#file = join(dataFolder, FILE_NAME);
    try {
      [this.#db, this.#rows] = this.#open();
    } catch (error) {
      if (!isDamage(error)) throw error;
      markDamaged(this.#file);
      [this.#db, this.#rows] = this.#open();
    }
  }

  /** Hands over what the store held for a kind when it was opened. Call it once for each. */
  take<T extends Config>(kind: Kind<T>): InForce<T> {
    const entries = this.#rows.filter((row) => row.kind === kind.noun).flatMap((row) => this.#decode(kind, row) ?? []);
    this.#rows = this.#rows.filter((row) => row.kind !== kind.noun);
    return new Map(entries.map((entry) => [entry.id, entry]));
  }

  /** Writes what differs from the last save. If that finds the store damaged, the next save fills a new one. */
  save(kind: Kind, inForce: InForce): void {
    if (!this.#db.open) [this.#db] = this.#open();
    try {
      this.#write(kind, inForce);
    } catch (error) {
      if (isDamage(error)) {
        this.#db.close();
        this.#saved.clear();
        markDamaged(this.#file);
        [this.#db] = this.#open();
      }
      throw error;
    }
  }

  get bytes(): number {
    return databaseBytes(this.#file);
  }

  async backup(folder: string): Promise<string> {
    const copy = join(folder, FILE_NAME);
    await this.#db.backup(copy);
    return copy;
  }

  close(): void {
    this.#db.close();
  }

  #write(kind: Kind, inForce: InForce): void {
    const saved = this.#saved.get(kind);
    if (saved === inForce) return;
    const put = this.#db.prepare("INSERT OR REPLACE INTO in_force VALUES (?, ?, ?, ?, ?)");
    const remove = this.#db.prepare("DELETE FROM in_force WHERE kind = ? AND id = ?");
    this.#db.transaction(() => {
      if (saved === undefined) this.#db.prepare("DELETE FROM in_force WHERE kind = ?").run(kind.noun);
      for (const id of saved?.keys() ?? []) if (!inForce.has(id)) remove.run(kind.noun, id);
      for (const entry of inForce.values()) {
        if (saved?.get(entry.id) === entry) continue;
        put.run(kind.noun, entry.id, entry.file, toBinary(kind.schema, entry.config), entry.etag);
      }
    })();
    this.#saved.set(kind, inForce);
  }

  #open(): [Database, Row[]] {
    const db = openOrRebuild(this.#file, {
      migrations: MIGRATIONS,
      check: () => undefined,
      keeper: () => () => {},
      began() {},
      mend: (_draft, { problem, aside }) =>
        this.log.error(`${this.#file} is damaged (${problem}); it is now ${aside}, and is rebuilt from the files`),
    });
    try {
      return [db, db.prepare<[], Row>("SELECT kind, file, config, etag FROM in_force").all()];
    } catch (error) {
      db.close();
      throw error;
    }
  }

  #decode<T extends Config>(kind: Kind<T>, { file, config, etag }: Row): Entry<T> | undefined {
    try {
      const version = versionOf(kind, fromBinary(kind.schema, config) as T);
      if (version.etag === etag) return { ...version, file };
    } catch {
      // As damaged as a row whose hash is wrong.
    }
    this.log.error({ file }, `the last good version of a file in ${kind.folder} is damaged, and is forgotten`);
    return undefined;
  }
}
