import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { type Registrations, RegistrationsSchema } from "../../gen/fairlead/v1/registry_pb.ts";
import { asBuffer } from "../../lib/bytes.ts";
import { type Cancel, type Clock, every } from "../../lib/clock.ts";
import { type FairleadError, messageOf } from "../../lib/errors.ts";
import { Dispatcher } from "../../lib/inboxes/dispatcher.ts";
import type { Taken } from "../../lib/inboxes/inbox-store.ts";
import type { Log } from "../../lib/log.ts";
import { Directory } from "../../lib/routing/directory.ts";
import { inboxOf, type Queue } from "../../lib/routing/queue.ts";
import type { Settings } from "../../lib/settings.ts";
import type { Database } from "../../lib/sqlite/database.ts";
import { Alarms } from "./alarms.ts";
import type { Backend, Core } from "./backend.ts";
import { unspool } from "./cluster/unspool.ts";
import { Failures } from "./failures.ts";
import { EmbeddedInboxes } from "./inboxes/embedded-inboxes.ts";
import { InboxKeeper } from "./inboxes/inbox-keeper.ts";
import { Publisher } from "./intake/publisher.ts";
import { Sorter } from "./intake/sorter.ts";
import { Admissions } from "./link/admissions.ts";
import { type Dial, Dialler } from "./link/dialler.ts";
import { Links } from "./link/links.ts";
import type { Codec } from "./link/wire.ts";
import type { Observer } from "./observer.ts";
import { setAsideDamaged } from "./outboxes/upkeep.ts";
import { Waker } from "./outboxes/waker.ts";
import type { Disk, Site } from "./site.ts";
import { type MachineTime, SiteClock } from "./site-clock.ts";
import { Store, type StoreEvents } from "./store/store.ts";
import { Totals } from "./totals.ts";

/** The world that a Router runs in: a process's own, or a simulated one. */
export interface RouterParts {
  settings: Settings;
  clock: Clock;
  machineTime(): MachineTime;
  random(): number;
  log: Log;
  db: Database;
  disk: Disk;
  observer?: Observer;
  openBackend(core: Core): Backend;
  openCodec(upstream: boolean): Codec;
  dial: Dial;
  /** A site from below was refused access. */
  refused(error: FairleadError, claimed: string, address: string | undefined): void;
  /** A commit failed, or the store needs a repair. */
  storeFailed(error: unknown): void;
}

const TICK_MS = 1000;
const PRUNE_EVERY_TICKS = 10;
const MAX_RECEIPTS = 5_000_000;

/** A site's routing, queues and links, put together. All of its I/O is in the parts that it is given. */
export class Router implements Site, Core {
  readonly site: Site = this;
  readonly settings: Settings;
  readonly clock: SiteClock;
  readonly random: () => number;
  readonly log: Log;
  readonly disk: Disk;
  readonly observer: Observer | undefined;
  readonly alarms: Alarms;
  readonly totals = new Totals();
  readonly store: Store;
  readonly sorter: Sorter;
  readonly publisher: Publisher;
  readonly embedded: EmbeddedInboxes;
  readonly backend: Backend;
  readonly dispatcher: Dispatcher;
  readonly keeper: InboxKeeper;
  readonly failures: Failures;
  readonly links: Links;
  readonly admissions: Admissions;
  directory: Directory;
  dialler: Dialler | undefined;
  /** It has registrations to work from. Until then it takes nothing, since it could only judge it wrongly. */
  ready = false;
  readonly #waker: Waker;
  readonly #snapshot: Registrations | undefined;
  #stopTicking: Cancel | undefined;
  #ticks = 0;

  constructor(private readonly parts: RouterParts) {
    const { settings, random, log } = parts;
    this.settings = settings;
    this.random = random;
    this.log = log;
    this.disk = parts.disk;
    this.observer = parts.observer;
    this.clock = new SiteClock(parts.clock, parts.machineTime);
    this.alarms = new Alarms(parts.clock, log);
    this.store = new Store(parts.db, this.clock, randomId(random), this.#storeEvents());
    this.clock.resume(this.store.facts);
    const snapshot = this.store.facts.get<string>("registrations");
    this.#snapshot =
      snapshot === undefined ? undefined : fromBinary(RegistrationsSchema, Buffer.from(snapshot, "base64"));
    this.directory = new Directory(settings.site, settings.tenant, this.#snapshot ?? create(RegistrationsSchema));
    this.sorter = new Sorter(this, (queue) => this.load(queue));
    this.publisher = new Publisher(this, this.sorter);
    this.embedded = new EmbeddedInboxes(this, this.sorter);
    this.#waker = new Waker(this, this.sorter);
    this.failures = new Failures(this);
    this.links = new Links(this, parts.openCodec);
    this.admissions = new Admissions(this, this.links, () => this.ready, parts.refused);
    this.backend = parts.openBackend(this);
    this.dispatcher = new Dispatcher({
      store: this.backend.inboxes,
      clock: this.clock,
      random,
      retryBackoffMs: settings.retryBackoff,
      maxAttempts: (queue) =>
        this.directory.adapters.get(inboxOf(queue)?.adapter ?? "")?.limits?.maxAttempts || settings.maxAttempts,
      onAcknowledged: (queue, items) => this.#acknowledged(queue, items),
      onError: (error) => log.warn(`an inbox's consumers were ended: ${messageOf(error)}`),
    });
    this.keeper = new InboxKeeper(this, this.dispatcher);
  }

  /** Puts registrations in force, and keeps them for a start without the Registry. */
  register(registrations: Registrations): void {
    const { settings, store } = this;
    const snapshot = asBuffer(toBinary(RegistrationsSchema, registrations)).toString("base64");
    if (snapshot !== store.facts.get("registrations")) {
      store.write(() => store.facts.set("registrations", snapshot)).catch(() => {});
    } else if (this.ready) return;
    this.directory = new Directory(settings.site, settings.tenant, registrations);
    this.keeper.registrationsChanged();
    this.links.registrationsChanged();
    if (!this.ready) this.#start();
    this.admissions.reconsider();
  }

  /** Starts from the registrations that were last in force. False if there are none, or no need. */
  registerSnapshot(): boolean {
    if (this.ready || this.#snapshot === undefined) return false;
    this.register(this.#snapshot);
    return true;
  }

  /** An inbox's consumers, by gRPC or AMQP, and its depth. */
  load(queue: Queue): { consumers: number; depth: number } {
    const { depth, directConsumers } = this.backend.inboxes.depth(queue);
    return { consumers: this.dispatcher.load(queue).consumers + directConsumers, depth };
  }

  /** Commits what has been accepted. The database is the caller's to close. */
  async stop(): Promise<void> {
    this.#stopTicking?.();
    this.#waker.stop();
    this.dialler?.stop();
    this.admissions.stop();
    this.links.stop();
    this.dispatcher.stop();
    await this.backend.stop();
    this.store.close();
  }

  #start(): void {
    const { store, settings, directory, clock } = this;
    if (store.facts.get("store") === undefined) {
      store.write(() => store.facts.set("store", randomId(this.random).toString(36))).catch(() => {});
      store.flush();
    }
    this.ready = true;
    this.#waker.start();
    // The store has said why it cannot be written, and the next start tries again.
    if (!settings.cluster) unspool(this).catch(() => {});
    this.backend.start();
    const above = this.links.get(directory.upper ?? "");
    if (above !== undefined && settings.upstream.length > 0) {
      this.dialler = new Dialler(this, this.links, above, this.parts.dial);
    }
    let lastMs = clock.now();
    this.#stopTicking = every(clock, TICK_MS, () => {
      this.#tick(clock.now() - lastMs);
      lastMs = clock.now();
    });
  }

  #tick(elapsedMs: number): void {
    const { store, directory, clock, settings } = this;
    this.totals.tick(elapsedMs, (name) => directory.adapters.has(name) || this.keeper.canRead(name));
    this.keeper.tick();
    this.links.tick(elapsedMs);
    this.admissions.reconsider();
    if (clock.hasStepped) store.write(() => {}).catch(() => {});
    if (++this.#ticks % PRUNE_EVERY_TICKS !== 0) return;
    store.pruneReceipts(clock.now() - settings.idempotencyWindow, MAX_RECEIPTS).catch(() => {});
  }

  #acknowledged(queue: Queue, items: Taken[]): void {
    const { totals, observer } = this;
    const nowMs = this.clock.now();
    totals.meter(queue).total += items.length;
    for (const item of items) {
      totals.inboxSeconds.observe(Math.max(0, nowMs - item.enteredMs) / 1000);
      observer?.delivered(item, queue, item.enteredMs);
    }
  }

  #storeEvents(): StoreEvents {
    return {
      damagedEntry: (row) => setAsideDamaged(this, row),
      damagedFact: (what) => this.alarms.raise("store-damaged", what, what),
      wakeBy: (atMs) => this.#waker.wakeBy(atMs),
      beforeCommit: () => this.clock.mark(this.store.facts),
      committed: (tookMs) => {
        this.totals.commitSeconds.observe(tookMs / 1000);
        this.alarms.clear("store-failing", "");
      },
      failed: (error) => {
        this.clock.unmark();
        this.parts.storeFailed(error);
      },
    };
  }
}

function randomId(random: () => number): number {
  return Math.floor(random() * 2 ** 24) * 2 ** 24 + Math.floor(random() * 2 ** 24);
}
