import type { ConsumeMessage } from "amqplib";
import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Broker } from "../../../lib/amqp/broker.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import { HeadCache } from "../../../lib/message/head.ts";
import { FAILURES, type Queue } from "../../../lib/routing/queue.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import type { Bridge } from "../bridge/bridge.ts";
import type { KeptQueue } from "../bridge/kept-queue.ts";
import { failingPublish } from "../bridge/portal.ts";
import { Subscription } from "../bridge/subscription.ts";
import type { Lane } from "../store/lanes.ts";
import { type Packet, strayDetail, unpack } from "./packet.ts";

/** The window: the most that is on loan from one queue, and so the most that a takeover repeats. */
const WINDOW_COUNT = 1000;
const WINDOW_BYTES = 16 * MIB;

interface Lent {
  readonly lane: Lane;
  readonly position: number;
  readonly bytes: number;
  /** Unset while RabbitMQ has the message back, and has not yet delivered it again. */
  delivery: Pick<ConsumeMessage, "fields"> | undefined;
}

/**
 * Lends the front of a quorum queue to a queue in this machine's store, where a link or Feedback reads it as on a
 * single machine. RabbitMQ is told to drop a message only once its copy has left the store.
 */
export class Loan {
  readonly #lent = new Map<string, Lent>();
  readonly #heads = new HeadCache();
  readonly #changed = new Signal();
  #stale = false;
  #subscription: Subscription | undefined;

  constructor(
    private readonly from: KeptQueue,
    private readonly to: Queue,
    private readonly bridge: Bridge,
  ) {}

  /** Messages that are out of the quorum queue, and not yet acknowledged to it. */
  get held(): number {
    return this.#subscription?.held ?? 0;
  }

  /** Entries have left the store's queue. */
  readonly wake = (): void => {
    this.#stale = true;
    this.#changed.notify();
  };

  /** Lends until `stopped` aborts. What a link may have sent stays in the store, so that a cut repeats nothing. */
  async run(broker: Broker, stopped: AbortSignal): Promise<void> {
    const { brokers, topology, log } = this.bridge;
    await keepTrying(`reading ${this.from.name}`, stopped, log, async (working) => {
      await brokers.canConsume(stopped);
      if (stopped.aborted) return;
      await topology.ensure(this.from.name);
      const subscription = await Subscription.open(broker, {
        queue: this.from.name,
        quorum: true,
        prefetch: WINDOW_COUNT,
        changed: this.wake,
        delivered: () => this.from.backlog.delivered(1),
      });
      this.#subscription = subscription;
      try {
        working();
        await this.#lend(subscription, stopped);
      } finally {
        this.from.backlog.delivered(-subscription.held);
        for (const lent of this.#lent.values()) lent.delivery = undefined;
        await subscription.close();
        // A failure here leaves a copy that may be sent twice.
        await this.recall(
          ({ lane, position }) => this.to === FAILURES || position > Math.max(lane.held, lane.marked, lane.begun),
        ).catch(() => {});
      }
    });
  }

  /** Takes copies out of the store. RabbitMQ still has their messages, or another machine has delivered them. */
  async recall(which: (lent: Lent) => boolean = () => true): Promise<void> {
    if (this.#lent.size === 0) return;
    const { store } = this.bridge.site;
    const recalled = await store.write(() =>
      [...this.#lent].filter(([, lent]) => {
        const entry = which(lent) ? store.entries.at(lent.lane, lent.position) : undefined;
        return entry !== undefined && store.entries.remove(entry);
      }),
    );
    for (const [key] of recalled) this.#lent.delete(key);
    // Those that are done wait to be delivered again and acknowledged, which may never happen here.
    for (const key of this.#lent.keys()) if (this.#lent.size > 2 * WINDOW_COUNT) this.#lent.delete(key);
  }

  async #lend(subscription: Subscription, stopped: AbortSignal): Promise<void> {
    for (;;) {
      this.#stale = false;
      const lentBytes = await this.#settle(subscription);
      if (stopped.aborted) return;
      subscription.ended.throwIfAborted();
      const batch = subscription.take(WINDOW_COUNT, WINDOW_BYTES - lentBytes);
      if (batch.length > 0) await this.#store(batch, subscription);
      else if (!this.#stale) await this.#changed.wait(stopped);
    }
  }

  /** Acknowledges what has left the front of its lane. Returns the size of the rest. */
  async #settle(subscription: Subscription): Promise<number> {
    const { store, backend } = this.bridge.site;
    const fronts = new Map<Lane, number>();
    const done: [string, Pick<ConsumeMessage, "fields">][] = [];
    let bytes = 0;
    for (const [key, lent] of this.#lent) {
      const { lane, position, delivery } = lent;
      if (!fronts.has(lane)) fronts.set(lane, store.entries.read(lane, 0, 1)[0]?.position ?? lane.last + 1);
      if (position >= (fronts.get(lane) as number)) bytes += delivery === undefined ? 0 : lent.bytes;
      else if (delivery !== undefined) done.push([key, delivery]);
    }
    if (done.length === 0) return bytes;
    // An entry may have left as a failure, or with a notice.
    await backend.safe();
    subscription.acknowledge(done.map(([, delivery]) => delivery));
    if (!subscription.ended.aborted) for (const [key] of done) this.#lent.delete(key);
    return bytes;
  }

  async #store(batch: ConsumeMessage[], subscription: Subscription): Promise<void> {
    const { core, site, deliveries } = this.bridge;
    const fresh = new Map<string, { packet: Packet; delivery: Pick<ConsumeMessage, "fields"> }>();
    const strays: ConsumeMessage[] = [];
    for (const message of batch) {
      const packet = unpack(message, this.#heads, site.clock);
      const known = packet && this.#lent.get(packet.key);
      const delivery = { fields: message.fields };
      if (packet === undefined) strays.push(message);
      // A second copy, from a spool that was forwarded twice. RabbitMQ still holds the first.
      else if (known?.delivery !== undefined || fresh.has(packet.key)) subscription.acknowledge([delivery]);
      else if (known !== undefined) known.delivery = delivery;
      else fresh.set(packet.key, { packet, delivery });
    }
    const lent = await site.store.write(() =>
      [...fresh].map(([key, { packet, delivery }]): [string, Lent] => {
        const lane = core.sorter.lend(packet.parcel, this.to, { key, failure: packet.failure });
        return [key, { lane, position: lane.last, bytes: packet.parcel.body.length, delivery }];
      }),
    );
    for (const [key, each] of lent) this.#lent.set(key, each);
    const fault = { cause: Cause.OTHER, detail: strayDetail(this.from.name) };
    await this.bridge.fail(strays.map((stray) => failingPublish(this.bridge, deliveries.draftOf(stray), fault)));
    subscription.acknowledge(strays);
  }
}
