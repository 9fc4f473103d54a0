import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { brokerDown } from "../../../lib/amqp/dial.ts";
import type { Outgoing } from "../../../lib/amqp/publisher.ts";
import { sleep } from "../../../lib/clock.ts";
import type { FairleadError } from "../../../lib/errors.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import { Rank } from "../../../lib/message/parcel.ts";
import { FAILURES, type Queue, SPOOL } from "../../../lib/routing/queue.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import type { Bridge } from "../bridge/bridge.ts";
import type { KeptQueue } from "../bridge/kept-queue.ts";
import { type Fate, publishAll } from "../bridge/publish.ts";
import { RabbitInbox } from "../bridge/rabbit-inbox.ts";
import { BODY_DAMAGED } from "../outboxes/upkeep.ts";
import type { Lane } from "../store/lanes.ts";
import { type Entry, entryKey } from "../store/record.ts";
import { pack } from "./packet.ts";

const BATCH_COUNT = 2000;
const BATCH_BYTES = 8 * MIB;
/** A spool that has not moved for this long takes nothing more. A node's death and an election are shorter. */
const STALL_MS = 10_000;

/** The quorum queue that an entry bound for `to` belongs in. */
export type QueueFor = (to: Queue, entry: Entry) => KeptQueue;

/**
 * In a cluster the Router's store is only a way station. Whatever is bound for any queue commits to one lane, and
 * is safe once RabbitMQ has confirmed it.
 */
export class Spool {
  readonly #gathered = new Signal();
  /** Resolves once the store's other queues hold nothing from before this start. */
  readonly gathered = this.#gathered.wait();
  readonly #lane: Lane;
  readonly #grown = new Signal();
  readonly #moved = new Signal();
  /** Every position up to here is in RabbitMQ, and so is every failure that it gave rise to. */
  #safeThrough = 0;
  /** Positions that are safe once the spool has been forwarded as far as `needs`. */
  #owed: { through: number; needs: number }[] = [];
  /** What the store held at the start must be safe before anything new is taken. */
  #backlogEnd = Number.POSITIVE_INFINITY;
  #movedAtMs: number;
  #stopped = false;

  constructor(
    private readonly bridge: Bridge,
    private readonly queueFor: QueueFor,
  ) {
    const { store, clock } = bridge.site;
    this.#lane = store.lanes.open(SPOOL, Rank.NORMAL);
    this.#movedAtMs = clock.now();
    store.watch(SPOOL, () => this.#grown.notify());
  }

  /** Why this machine could not keep what it took now, if so. */
  refusal(): FairleadError | undefined {
    const { brokers } = this.bridge;
    const elsewhere = "try again, or try another machine";
    if (!brokers.canPublishNow)
      return brokerDown(
        `this machine cannot reach its cluster: ${brokers.state.reason || "it is connecting"}; ${elsewhere}`,
      );
    if (this.#safeThrough < this.#backlogEnd && (this.#lane.depth > 0 || this.#backlogEnd === Number.POSITIVE_INFINITY))
      return brokerDown(`this machine is moving its backlog into the cluster; ${elsewhere}`);
    if (!this.#isStalled) return undefined;
    return brokerDown(
      `RabbitMQ has confirmed nothing for ${STALL_MS / 1000} s, and may have lost its majority; ${elsewhere}`,
    );
  }

  /** Rejects if the spool stalls. What it holds then is still forwarded, if this machine lives. */
  safe(): Promise<void> | undefined {
    return this.#lane.depth === 0 ? undefined : this.#await(this.#lane.last);
  }

  run(stopped: AbortSignal): Promise<void> {
    stopped.addEventListener("abort", () => {
      this.#stopped = true;
      this.#moved.notify();
    });
    return keepTrying("forwarding to the cluster", stopped, this.bridge.log, async (working) => {
      await this.#gather();
      await this.#forwardAll(stopped, working);
    });
  }

  get #isStalled(): boolean {
    return this.#lane.depth > 0 && this.bridge.site.clock.now() - this.#movedAtMs > STALL_MS;
  }

  async #await(position: number): Promise<void> {
    while (this.#safeThrough < position && this.#lane.depth > 0) {
      if (this.#isStalled || this.#stopped) {
        const why = this.bridge.brokers.state.reason || "RabbitMQ does not confirm";
        throw brokerDown(`this machine cannot keep messages safe: ${why}. What was sent may still arrive`);
      }
      await this.#moved.wait(undefined, 500);
    }
  }

  /** Spools what a single machine left in its queues. Entries that were only on loan are still in RabbitMQ. */
  async #gather(): Promise<void> {
    if (this.#backlogEnd !== Number.POSITIVE_INFINITY) return;
    const { store } = this.bridge.site;
    const lanes = [...store.lanes.queues()].flatMap((queue) => (queue === SPOOL ? [] : store.lanes.of(queue)));
    for (const lane of lanes.sort((a, b) => a.rank - b.rank)) {
      const moveSome = (): number => {
        const entries = store.entries.read(lane, 0, BATCH_COUNT, BATCH_BYTES);
        for (const entry of entries) {
          const notes = { ...entry.notes, to: lane.queue, key: entryKey(entry) };
          store.entries.remove(entry, () => entry.notes?.lent || store.entries.append(this.#lane, entry, { notes }));
        }
        return entries.length;
      };
      while (lane.depth > 0 && (await store.write(moveSome)) > 0);
    }
    this.#backlogEnd = this.#lane.last;
    this.#gathered.notify();
    if (this.#lane.depth > 0)
      this.bridge.log.info(`moving ${this.#lane.depth} messages from this machine into the cluster`);
  }

  async #forwardAll(stopped: AbortSignal, working: () => void): Promise<void> {
    const { brokers, site } = this.bridge;
    while (!stopped.aborted) {
      if (this.#lane.depth === 0) {
        await this.#grown.wait(stopped);
        this.#movedAtMs = site.clock.now();
      }
      await brokers.canPublish(stopped);
      if (stopped.aborted) return;
      const entries = site.store.entries.read(this.#lane, 0, BATCH_COUNT, BATCH_BYTES);
      // Every entry was damaged, and the store is dealing with that.
      if (entries.length === 0) await sleep(100, stopped);
      else await this.#forward(entries);
      working();
    }
  }

  async #forward(entries: Entry[]): Promise<void> {
    const { site, topology } = this.bridge;
    const groups = new Map<KeptQueue, Entry[]>();
    for (const entry of entries) {
      const queue = this.queueFor(entry.notes?.to ?? FAILURES, entry);
      const group = groups.get(queue);
      if (group === undefined) groups.set(queue, [entry]);
      else group.push(entry);
    }
    const forms = await Promise.all([...groups].map(([queue, group]) => this.#prepare(queue, group)));
    const fates = await publishAll(this.bridge, forms.flat());
    const fateOf = new Map([...groups.values()].flat().map((entry, index) => [entry, fates[index] as Fate]));
    const failedThrough = await site.store.write(() => this.#settle(entries, fateOf));
    const missing: string[] = [];
    for (const [queue, group] of groups) {
      queue.published(group.filter((entry) => fateOf.get(entry) === "stored"));
      if (group.some((entry) => fateOf.get(entry) === "again")) missing.push(queue.name);
    }
    const firstLeft = entries.find((entry) => fateOf.get(entry) === "again");
    this.#advance(firstLeft === undefined ? (entries.at(-1) as Entry).position : firstLeft.position - 1, failedThrough);
    if (firstLeft !== entries[0]) this.#movedAtMs = site.clock.now();
    await Promise.all(missing.map((name) => topology.ensure(name, true)));
    if (missing.length > 0) throw new Error(`${missing[0]} did not take its messages`);
  }

  async #prepare(queue: KeptQueue, entries: Entry[]): Promise<(Outgoing | Fault)[]> {
    const { topology, site } = this.bridge;
    await topology.ensure(queue.name);
    if (queue instanceof RabbitInbox) return queue.prepare(entries);
    return entries.map((entry) => {
      const { to = FAILURES, notBeforeMs: dueMs, failure } = entry.notes ?? {};
      try {
        return pack(queue.name, { key: entryKey(entry), to, parcel: entry, dueMs, failure }, site.clock);
      } catch {
        return BODY_DAMAGED;
      }
    });
  }

  /** Takes forwarded entries out of the spool. Returns the position of the last failure that this adds to it. */
  #settle(entries: Entry[], fateOf: Map<Entry, Fate>): number {
    const { store } = this.bridge.site;
    const last = this.#lane.last;
    store.entries.removeAll(entries.filter((entry) => fateOf.get(entry) === "stored"));
    for (const [entry, fate] of fateOf) {
      if (typeof fate === "object") store.entries.remove(entry, () => this.#fail(entry, fate));
    }
    return this.#lane.last > last ? this.#lane.last : 0;
  }

  #fail(entry: Entry, fault: Fault): void {
    const { sorter, site } = this.bridge.core;
    const { to, failure } = entry.notes ?? {};
    if (failure === undefined) sorter.fail(entry, fault, to, fault === BODY_DAMAGED);
    else if (fault.cause !== Cause.OVERFLOW) sorter.fail(entry, failure, failure.queue, true);
    // RabbitMQ will not take it even as a failure, so this machine's own Feedback gets it.
    else site.store.entries.append(site.store.lanes.open(FAILURES, Rank.NORMAL), entry, { notes: { failure } });
  }

  #advance(through: number, needs: number): void {
    this.#owed.push({ through, needs });
    while (this.#owed[0] !== undefined && this.#owed[0].needs <= through) {
      this.#safeThrough = this.#owed[0].through;
      this.#owed.shift();
    }
    this.#moved.notify();
  }
}
