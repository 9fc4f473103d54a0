import type { ConsumeMessage } from "amqplib";
import { replyCode } from "../../../lib/amqp/broker.ts";
import { sleep } from "../../../lib/clock.ts";
import type { Parcel } from "../../../lib/message/parcel.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import { sizeOf } from "../store/record.ts";
import { Backlog } from "./backlog.ts";
import type { Bridge, Failing } from "./bridge.ts";
import type { QueueSpec } from "./queue-specs.ts";
import { Subscription } from "./subscription.ts";

const EMPTYING_BATCH = 500;
/** How long the other machines of a cluster get to give back what they hold. */
const OTHERS_LET_GO_MS = 5000;

/** A RabbitMQ queue that the Router keeps in being and fills, and what is known of its contents. */
export class KeptQueue {
  readonly name: string;
  readonly backlog = new Backlog();
  /** The size of a message, judged by those that this Router has published to it. */
  meanBytes = 0;

  constructor(
    private readonly spec: QueueSpec,
    protected readonly bridge: Bridge,
  ) {
    this.name = spec.name;
    this.keep();
  }

  keep(): void {
    this.bridge.topology.keep(this.spec, ({ ready, consumers }) => this.counted(ready, consumers));
  }

  published(parcels: readonly (Parcel & { enteredMs: number })[]): void {
    const [first] = parcels;
    if (first === undefined) return;
    this.backlog.published(parcels.length, first.enteredMs);
    const bytes = parcels.reduce((sum, parcel) => sum + sizeOf(parcel), 0);
    this.meanBytes += ((bytes / parcels.length - this.meanBytes) * parcels.length) / this.backlog.ready;
  }

  protected counted(ready: number, consumers: number): void {
    this.backlog.counted(ready, consumers);
  }

  /** Moves every message to the failures, and deletes the queue. If it throws, the queue is still kept. */
  async remove(failingOf: (delivery: ConsumeMessage) => Failing): Promise<void> {
    const { topology, brokers, replicated, stopping } = this.bridge;
    for (let waitedMs = 0; ; ) {
      stopping.throwIfAborted();
      if ((await topology.count(this.name)) === undefined) break;
      // Reading comes first whatever the count, since a quorum queue without a leader counts as empty.
      await this.#failSome(failingOf);
      const { ready = 0, consumers = 0 } = (await topology.count(this.name)) ?? {};
      if (ready > 0) continue;
      if (replicated && consumers > 0 && waitedMs < OTHERS_LET_GO_MS) {
        waitedMs += 500;
        await sleep(500, stopping);
        continue;
      }
      // A quorum queue closes the whole connection when it is asked for if-empty.
      const ifEmpty = !replicated && !(await topology.isForeign(this.name));
      topology.forget(this.name);
      try {
        await brokers.consuming.ask((channel) => channel.deleteQueue(this.name, { ifEmpty }));
        return;
      } catch (error) {
        this.keep();
        if (replyCode(error) !== 406) throw error;
        await sleep(100, stopping);
      }
    }
    topology.forget(this.name);
  }

  async #failSome(failingOf: (delivery: ConsumeMessage) => Failing): Promise<void> {
    const changed = new Signal();
    const options = {
      queue: this.name,
      quorum: this.bridge.replicated,
      prefetch: EMPTYING_BATCH,
      changed: () => changed.notify(),
    };
    const subscription = await Subscription.open(this.bridge.brokers.consuming, options);
    try {
      for (let idle = 0; idle < 2; ) {
        const batch = subscription.take(EMPTYING_BATCH, 4 * MIB);
        await this.bridge.fail(batch.map(failingOf));
        subscription.acknowledge(batch);
        idle = batch.length === 0 ? idle + 1 : 0;
        if (idle > 0) await changed.wait(subscription.ended, 100);
      }
    } finally {
      await subscription.close();
    }
  }
}
