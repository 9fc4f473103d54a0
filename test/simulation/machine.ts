import { create } from "@bufbuild/protobuf";
import Sqlite from "better-sqlite3";
import { RegistrationsSchema } from "../../gen/fairlead/v1/registry_pb.ts";
import type { Clock } from "../../lib/clock.ts";
import type { Log } from "../../lib/log.ts";
import { type GivenSettings, readSettings, type Settings } from "../../lib/settings.ts";
import { type Database, openDatabase } from "../../lib/sqlite/database.ts";
import { embeddedBackend } from "../../services/router/backend.ts";
import { Router } from "../../services/router/router.ts";
import { MIGRATIONS } from "../../services/router/store/schema.ts";
import { countingCodec, type End, type Path } from "./network.ts";
import type { World } from "./world.ts";

const PAGE_BYTES = 8192;
const ROOMY_PAGES = 100_000;
let emptyStore: Buffer | undefined;

function newStore(): Database {
  emptyStore ??= openDatabase(":memory:", MIGRATIONS).serialize();
  return new Sqlite(emptyStore);
}

/** One run of a Router, from its start to its crash. */
export interface Life {
  router: Router;
  clock: Clock;
  over: boolean;
}

/** A site's computer: its disk and its clock, which outlast the real Router that runs on them. */
export class Machine {
  /** Such as `a/vessel:1`. */
  readonly name: string;
  readonly settings: Settings;
  life: Life | undefined;
  db = newStore();
  above: { machine: Machine; path: Path } | undefined;
  wallOffsetMs = Date.UTC(2027, 0);
  /** Crashes the Router at the nth commit of messages from now: before it, or after it and before anyone is told. */
  trap: { commits: number; after: boolean; sprung(): void } | undefined;

  #diskPages = ROOMY_PAGES;
  #boot = { id: 0, atMs: 0 };
  #ends: End[] = [];

  constructor(
    private readonly world: World,
    /** The tenant whose fleet it is in; empty for the cloud. */
    readonly fleet: string,
    readonly site: string,
    readonly registrations: { adapters: object[]; vessels?: object[]; tenants?: object[] },
    settings: GivenSettings,
  ) {
    this.name = fleet === "" ? site : `${fleet}/${site}`;
    const upstream = site === "cloud" ? [] : "http://above";
    this.settings = readSettings({ root: ".", site, upstream, tenant: site === "central" ? fleet : "", ...settings });
  }

  start(): void {
    if (this.life !== undefined) return;
    const { time, chance, story } = this.world;
    const clock: Clock = {
      now: () => time.nowMs - startedMs,
      wall: () => time.nowMs + this.wallOffsetMs,
      after: (ms, action) => time.after(ms, () => life.over || action()),
    };
    const startedMs = time.nowMs;
    const life: Life = { router: undefined, clock, over: false };
    const say = (...args) => life.over || story.log(this, args.at(-1));
    this.life = life;
    life.router = new Router({
      settings: this.settings,
      clock,
      machineTime: () => ({ wallMs: clock.wall(), bootId: `${this.#boot.id}`, uptimeMs: time.nowMs - this.#boot.atMs }),
      random: chance.next,
      log: { debug() {}, info: say, warn: say, error: say } as unknown as Log,
      db: this.#guardedStore(life),
      disk: { freeBytes: () => this.#diskPages * PAGE_BYTES - life.router.store.usedBytes, fileBytes: () => 0 },
      openBackend: embeddedBackend,
      openCodec: () => countingCodec(clock),
      dial: () => this.#own(this.above.path.dial((end) => this.above.machine.#accept(end))),
      refused() {},
      storeFailed: (error) => say(`a commit fails: ${error.message}`),
    });
    this.world.started(this, life);
    this.register();
  }

  register(): void {
    this.life?.router.register(create(RegistrationsSchema, this.registrations));
  }

  /** Nothing that the Router does from here on has any effect. */
  crash(powerCut: boolean): void {
    const { life } = this;
    if (life === undefined) return;
    life.over = true;
    this.life = undefined;
    for (const end of this.#ends.splice(0)) end.die(!powerCut);
    if (powerCut) this.#boot = { id: this.#boot.id + 1, atMs: this.world.time.nowMs };
    if (this.db.inTransaction) this.db.exec("ROLLBACK");
    // Its breaker holds real timers.
    life.router.dialler?.stop();
  }

  /** Puts a copy in place of the store, or with none an empty one. The Router must be down. */
  restore(copy: Buffer | undefined): void {
    this.db.close();
    this.db = copy === undefined ? newStore() : new Sqlite(copy);
    this.#diskPages = ROOMY_PAGES;
  }

  /** SQLite itself then fails any write that needs a new page. Undefined frees the disk again. */
  fillDisk(sparePages: number | undefined): void {
    const pages = this.db.pragma("page_count", { simple: true }) as number;
    this.#diskPages = sparePages === undefined ? ROOMY_PAGES : pages + sparePages;
    this.db.pragma(`max_page_count = ${this.#diskPages}`);
  }

  #accept(end: End): boolean {
    this.life?.router.admissions.accept(this.#own(end));
    return this.life !== undefined;
  }

  #own(end: End): End {
    this.#ends = [...this.#ends.filter((each) => each.ended === undefined), end];
    return end;
  }

  /** The store as one Router has it: once that Router is dead, it commits nothing. */
  #guardedStore(life: Life): Database {
    const { db } = this;
    const commit = db.prepare("COMMIT");
    const entries = db.prepare("SELECT count(*), max(key) || min(key) FROM entries").raw();
    let before = "";
    const run = () => {
      const now = this.trap === undefined ? before : String(entries.get());
      const movesMessages = now !== before;
      before = now;
      const trap =
        movesMessages && !life.over && this.trap !== undefined && --this.trap.commits <= 0 ? this.trap : undefined;
      if (trap !== undefined) this.trap = undefined;
      if (trap?.after === false) trap.sprung();
      if (life.over) throw new Error("the Router is dead");
      commit.run();
      if (trap?.after) trap.sprung();
    };
    return Object.assign(Object.create(db), {
      prepare: (sql: string) => (sql === "COMMIT" ? { run } : db.prepare(sql)),
    });
  }
}
