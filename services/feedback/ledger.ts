import { join } from "node:path";
import type { LedgerEvent } from "../../gen/fairlead/v1/ledger_pb.ts";
import { Alarm, type Clock, systemClock } from "../../lib/clock.ts";
import { FairleadError, messageOf } from "../../lib/errors.ts";
import type { Log } from "../../lib/log.ts";
import type { Settings } from "../../lib/settings.ts";
import { Signal } from "../../lib/signal.ts";
import { databaseBytes, isDamage, shrink, sqliteCode } from "../../lib/sqlite/database.ts";
import { markDamaged } from "../../lib/sqlite/rebuild.ts";
import { formatBytes } from "../../lib/units.ts";
import { openRepaired } from "./repair.ts";
import { type Marks, type Row, Tables } from "./tables.ts";
import { Writer } from "./writer.ts";

const FILE_NAME = "ledger.db";
const LONGEST_REST_MS = 60_000;
/** Bounds each pass, so that calls are answered between them. */
const REMOVALS_PER_PASS = 2000;
const PAGES_FREED_PER_PASS = 1024;
/** What the tables take while they are empty, which the quota does not count. */
const EMPTY_PAGES = 12;

export type LedgerLimits = Pick<Settings, "ledgerRetention" | "ledgerQuota"> & { cluster?: boolean };

/** The ledger's file: it applies events durably, keeps within its limits, and is repaired if it proves damaged. */
export class Ledger {
  /** Notified when a damaged file has given way to a new one. */
  readonly replaced = new Signal();
  readonly #file: string;
  readonly #tidying: Alarm;
  #tables: Tables;
  #clockOffsetMs = 0;
  #evicted = 0;

  constructor(
    dataFolder: string,
    private readonly limits: LedgerLimits,
    private readonly log: Log,
    private readonly clock: Clock = systemClock,
  ) {
    this.#file = join(dataFolder, FILE_NAME);
    try {
      this.#tables = this.#open();
    } catch (error) {
      if (!isDamage(error)) throw error;
      markDamaged(this.#file);
      this.#tables = this.#open();
    }
    this.#tidying = new Alarm(clock, () => this.#tidy());
    this.#tidying.setBy(clock.now());
  }

  /** Commits events that no other machine has seen. */
  apply(events: LedgerEvent[]): void {
    this.#commit((writer, tables) => {
      for (const event of events) writer.apply(event);
      tables.setMarks({ unsharedThrough: tables.lastSeq });
    });
  }

  /** Commits events of a cluster's stream. Their offsets number the entries, so a page token suits any machine. */
  applyShared(events: { event: LedgerEvent; offset: number }[], marks: Partial<Marks>): void {
    this.#commit((writer, tables) => {
      for (const { event, offset } of events) writer.apply(event, offset + 1);
      tables.setMarks(marks);
    });
  }

  read<T>(work: (tables: Tables) => T): T {
    try {
      if (!this.#tables.db.open) this.#tables = this.#open();
      return work(this.#tables);
    } catch (error) {
      if (sqliteCode(error) === "") throw error;
      if (isDamage(error)) {
        this.#tables.db.close();
        markDamaged(this.#file);
        this.replaced.notify();
      }
      const mend = isDamage(error) ? "it is being repaired, so try again" : "check the disk and its free space";
      throw new FairleadError("UNAVAILABLE", `the ledger's store failed (${messageOf(error)}); ${mend}`, {
        reason: "STORE_FAILED",
      });
    }
  }

  get bytes(): number {
    return databaseBytes(this.#file);
  }

  async backup(folder: string): Promise<string> {
    const copy = join(folder, FILE_NAME);
    await this.read(({ db }) => db.backup(copy));
    return copy;
  }

  close(): void {
    this.#tidying.clear();
    this.#tables.db.close();
  }

  get #nowMs(): number {
    return Math.floor(this.clock.now() + this.#clockOffsetMs);
  }

  #open(): Tables {
    const tables = new Tables(openRepaired(this.#file, this.limits.cluster ?? false, this.log));
    try {
      tables.db.pragma("cache_size = -8192");
      this.#clockOffsetMs = (tables.mark("clockMs") ?? 0) - this.clock.now();
      return tables;
    } catch (error) {
      tables.db.close();
      throw error;
    }
  }

  /** Returns whether the ledger is still past a limit. */
  #commit(work: (writer: Writer, tables: Tables) => void): boolean {
    return this.read((tables) =>
      tables.db.transaction(() => {
        const nowMs = this.#nowMs;
        const writer = new Writer(tables, nowMs);
        work(writer, tables);
        tables.setMarks({ clockMs: nowMs });
        for (let removals = 0; removals < REMOVALS_PER_PASS; removals++) {
          const row = this.#expired(tables, nowMs) ?? this.#overQuota(tables);
          if (row === undefined) return false;
          writer.remove(row);
        }
        this.#tidying.setBy(this.clock.now());
        return true;
      })(),
    );
  }

  #expired(tables: Tables, nowMs: number): Row | undefined {
    const oldest = tables.after(0);
    return oldest !== undefined && nowMs - oldest.recordedMs >= this.limits.ledgerRetention ? oldest : undefined;
  }

  /** The oldest entry of the tenant that holds the most, so that one fleet's flood does not push out another's. */
  #overQuota(tables: Tables): Row | undefined {
    const pragma = (name: string): number => tables.number(`PRAGMA ${name}`);
    const liveBytes = (pragma("page_count") - pragma("freelist_count") - EMPTY_PAGES) * pragma("page_size");
    if (liveBytes <= this.limits.ledgerQuota) return undefined;
    const largest = "SELECT tenant FROM tallies GROUP BY tenant ORDER BY sum(bytes) DESC LIMIT 1";
    const row = tables.sql<Row>(`SELECT * FROM entries WHERE tenant = (${largest}) ORDER BY seq LIMIT 1`).get();
    // The newest stays even if it alone is over the quota.
    if (row === undefined || row.seq === tables.lastSeq) return undefined;
    this.#evicted++;
    return row;
  }

  #tidy(): void {
    let more = false;
    try {
      const empty = this.read((tables) => tables.after(0) === undefined);
      more = (!empty && this.#commit(() => {})) || this.read(({ db }) => shrink(db, PAGES_FREED_PER_PASS));
    } catch (error) {
      this.log.error(`old failures cannot be removed: ${messageOf(error)}`);
    }
    if (!more && this.#evicted > 0) {
      const quota = formatBytes(this.limits.ledgerQuota);
      this.log.warn(
        `the ledger dropped its ${this.#evicted} oldest failures to stay in ${quota}; raise --ledger-quota`,
      );
      this.#evicted = 0;
    }
    const restMs = more ? 0 : Math.min(LONGEST_REST_MS, this.limits.ledgerRetention / 4);
    this.#tidying.setBy(this.clock.now() + restMs);
  }
}
