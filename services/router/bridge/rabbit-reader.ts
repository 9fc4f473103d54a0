import type { ConsumeMessage } from "amqplib";
import { Header, HIGH_PRIORITY, inboxName } from "../../../lib/amqp/names.ts";
import type { Attempt, Fault, InboxReader, ReaderEvents, TakeLimits, Taken } from "../../../lib/inboxes/inbox-store.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import { idOf } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import { Signal } from "../../../lib/signal.ts";
import type { Bridge } from "./bridge.ts";
import { Subscription } from "./subscription.ts";

const MAX_PREFETCH = 2000;

/** What one reader of an inbox leaves to the next. */
export interface Handover {
  /** Resolves once what it held is back in the queue. */
  done: Promise<void>;
  /** The ids of messages that RabbitMQ will mark as redelivered, though no consumer has seen them. */
  unseen: Set<string>;
  /**
   * How many went back. A quorum queue puts what is returned behind what was returned before, so the order holds only
   * if the next reader takes them all.
   */
  returned: number;
  /** RabbitMQ may count this Router among the queue's consumers: now, and at some time since the last count. */
  reading: boolean;
  hasRead: boolean;
  /** Messages have left the queue for a reader or, if `count` is negative, are going back. */
  delivered(count: number): void;
}

interface RabbitTaken extends Taken {
  readonly delivery: ConsumeMessage;
  readonly from: Subscription;
}

/** Reads an inbox in RabbitMQ for the gRPC consumers. It asks for no more than they do, as AMQP consumers may share it. */
export class RabbitReader implements InboxReader<RabbitTaken> {
  readonly #closed = new AbortController();
  #subscription: Subscription | undefined;
  #running: Promise<void> | undefined;
  #wanted = 1;

  constructor(
    private readonly queue: Queue,
    private readonly events: ReaderEvents,
    private readonly bridge: Bridge,
    private readonly handover: Handover,
  ) {}

  /** Messages that are out of the queue and not yet settled. */
  get held(): number {
    return this.#subscription?.held ?? 0;
  }

  take({ count, bytes }: TakeLimits): RabbitTaken[] {
    this.#wanted = Math.min(count, MAX_PREFETCH);
    this.#running ??= this.#run(this.handover.done);
    const from = this.#subscription;
    const { replicated, brokers } = this.bridge;
    // In a cluster the consumers are sent away, since another machine may serve them.
    if (replicated && brokers.cannotConsume !== undefined) throw new Error(brokers.cannotConsume);
    if (from === undefined) return [];
    const deliveries = from.take(count, bytes);
    if (deliveries.length < count) from.widen(this.#wanted);
    return deliveries.map((delivery) => {
      const parcel = this.bridge.deliveries.parcelOf(delivery);
      const { attempts, notBeforeMs } = this.bridge.attempts.get(this.queue, parcel);
      const redelivered = delivery.fields.redelivered && !this.handover.unseen.delete(idOf(parcel));
      return { ...parcel, redelivered, attempts, notBeforeMs, delivery, from };
    });
  }

  /** RabbitMQ marks whatever it has handed out. */
  async markTaken(): Promise<void> {}

  async acknowledge(items: RabbitTaken[]): Promise<void> {
    const from = this.#subscription;
    const current = items.filter((item) => item.from === from);
    from?.acknowledge(current.map(({ delivery }) => delivery));
    // amqplib writes on the next turn of the event loop.
    await new Promise((written) => setImmediate(() => setImmediate(written)));
    await this.bridge.attempts.forget(this.queue, current);
  }

  postpone(item: RabbitTaken, attempts: Attempt[], notBeforeMs: number): Promise<void> {
    return this.bridge.attempts.set(this.queue, item, { attempts, notBeforeMs });
  }

  async fail(item: RabbitTaken, fault: Fault): Promise<void> {
    await this.bridge.fail([{ parcel: item, fault, queue: this.queue }]);
    await this.acknowledge([item]);
  }

  close(): void {
    this.#closed.abort();
    if (this.#running !== undefined) this.handover.done = this.#running;
  }

  async #run(earlier: Promise<void>): Promise<void> {
    const { brokers, topology, log } = this.bridge;
    const closed = this.#closed.signal;
    const name = inboxName(this.queue);
    await earlier;
    this.handover.reading = true;
    await keepTrying(`reading ${name}`, closed, log, async (working) => {
      await brokers.canConsume(closed);
      if (closed.aborted) return;
      await topology.ensure(name);
      const subscription = await Subscription.open(brokers.consuming, {
        queue: name,
        quorum: this.bridge.replicated,
        prefetch: this.#wanted,
        atFirst: this.bridge.replicated ? Math.min(this.handover.returned, 2 * MAX_PREFETCH) : 0,
        changed: () => closed.aborted || this.events.available(),
        delivered: () => this.handover.delivered(1),
        isUrgent: ({ properties }) => properties.priority >= HIGH_PRIORITY,
      });
      working();
      this.#subscription = subscription;
      const over = new Signal();
      subscription.ended.addEventListener("abort", () => over.notify());
      await over.wait(closed);
      const untaken = await subscription.finish();
      this.handover.returned = subscription.held;
      this.handover.delivered(-subscription.held);
      await subscription.close();
      this.#subscription = undefined;
      if (closed.aborted) return this.#leave(untaken);
      this.events.lost();
      throw subscription.ended.reason;
    });
    this.handover.reading = false;
    this.handover.hasRead = true;
  }

  #leave(untaken: ConsumeMessage[]): void {
    const { unseen } = this.handover;
    if (unseen.size > 2 * MAX_PREFETCH) unseen.clear();
    for (const { fields, properties } of untaken) if (!fields.redelivered) unseen.add(properties.headers?.[Header.id]);
  }
}
