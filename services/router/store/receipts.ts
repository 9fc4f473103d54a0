import { createHash } from "node:crypto";
import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { sealJson, unsealJson } from "./sealed.ts";

/** What a publish under an idempotency key was answered, so that its repeat gets the same answer. */
export class Receipts {
  readonly #get: Statement;
  readonly #add: Statement;
  readonly #prune: Statement;
  readonly #oldestIsStale: Statement;

  constructor(db: Database) {
    this.#get = db.prepare("SELECT value FROM receipts WHERE hash = ? AND at > ?").pluck();
    this.#add = db.prepare("INSERT OR REPLACE INTO receipts (hash, at, value) VALUES (?, ?, ?)");
    this.#prune = db.prepare(`DELETE FROM receipts WHERE id IN (
      SELECT id FROM (SELECT id, at FROM receipts ORDER BY id LIMIT ?)
      WHERE at <= ? OR id <= (SELECT max(id) FROM receipts) - ?)`);
    this.#oldestIsStale = db
      .prepare("SELECT at <= ? OR id <= (SELECT max(id) FROM receipts) - ? FROM receipts ORDER BY id LIMIT 1")
      .pluck();
  }

  get<T>(key: string[], sinceMs: number): T | undefined {
    return unsealJson("receipt", this.#get.get(hashOf(key), sinceMs));
  }

  add(key: string[], nowMs: number, value: unknown): void {
    this.#add.run(hashOf(key), Math.floor(nowMs), sealJson("receipt", value));
  }

  hasStale(sinceMs: number, keep: number): boolean {
    return this.#oldestIsStale.get(sinceMs, keep) === 1;
  }

  /** Forgets up to `count` of the oldest: those from before `sinceMs`, and those beyond the newest `keep`. */
  prune(sinceMs: number, keep: number, count: number): number {
    return this.#prune.run(count, sinceMs, keep).changes;
  }
}

function hashOf(key: string[]): Buffer {
  return createHash("sha256").update(JSON.stringify(key)).digest().subarray(0, 16);
}
