import type { ConsumeMessage } from "amqplib";
import type { Broker, OpenChannel } from "../../../lib/amqp/broker.ts";
import { brokerDown } from "../../../lib/amqp/dial.ts";
import { sleep } from "../../../lib/clock.ts";
import { MIB } from "../../../lib/units.ts";

/** RabbitMQ bounds a consumer by count alone, so what comes beyond this many untaken bytes is sent back. */
const MAX_READY_BYTES = 32 * MIB;

const LULL_STEP_MS = 5;
const PATIENCE_MS = 200;
const RETURNED_AT_ONCE = 16;

/** The broker's consumer, and how much of its prefetch is in use. Each new one starts with all of it. */
interface Consumer {
  readonly tag: string;
  readonly prefetch: number;
  out: number;
}

export interface SubscriptionOptions {
  queue: string;
  /** It is a quorum queue, which keeps the order of what goes back to it only with care. */
  quorum: boolean;
  prefetch: number;
  /** How many to ask for once at the start, if that is more than `prefetch`. */
  atFirst?: number;
  /** `take` may now give more, or the subscription has ended. */
  changed(): void;
  delivered?(): void;
  /** Whether a message goes before those that are already at hand. */
  isUrgent?(message: ConsumeMessage): boolean;
}

/**
 * One consumer on a channel of its own, for as long as that channel lasts. Whatever is not acknowledged by then goes
 * back to the queue, marked as redelivered.
 */
export class Subscription {
  readonly #ended = new AbortController();
  readonly #urgent: ConsumeMessage[] = [];
  readonly #ordinary: ConsumeMessage[] = [];
  /** Delivery tags, rising. */
  readonly #unacknowledged = new Set<number>();
  #readyBytes = 0;
  /** The size of the largest recent message. It fades as smaller ones follow. */
  #largeBytes = 1;
  #wanted: number;
  #consumer: Consumer | undefined;
  #consumers = 0;
  #deliveries = 0;
  #excess: number[] = [];
  #busy: Promise<void> | undefined;
  #finished = false;
  #closing: Promise<void> | undefined;

  private constructor(
    private readonly broker: Broker,
    private readonly open: OpenChannel,
    private readonly options: SubscriptionOptions,
  ) {
    this.#wanted = options.prefetch;
    open.closed.addEventListener("abort", () => this.#end(open.closed.reason));
  }

  static async open(broker: Broker, options: SubscriptionOptions): Promise<Subscription> {
    const subscription = new Subscription(broker, await broker.channel(), options);
    const { prefetch, atFirst = 0 } = options;
    await subscription.#change(async () => {
      await subscription.#consume(Math.max(prefetch, atFirst));
      if (atFirst > prefetch) await subscription.#cancel();
    });
    subscription.ended.throwIfAborted();
    return subscription;
  }

  /** Aborts, with the reason, once nothing more can be taken or acknowledged. */
  get ended(): AbortSignal {
    return this.#ended.signal;
  }

  /** Messages that the queue has handed over and that are not yet acknowledged, taken or not. */
  get held(): number {
    return this.ended.aborted ? 0 : this.#unacknowledged.size;
  }

  /** The first message is taken whatever its size. */
  take(count: number, bytes: number): ConsumeMessage[] {
    if (this.ended.aborted) return [];
    const taken: ConsumeMessage[] = [];
    let takenBytes = 0;
    for (const ready of [this.#urgent, this.#ordinary]) {
      let end = 0;
      for (; end < ready.length && taken.length + end < count && takenBytes < bytes; end++)
        takenBytes += (ready[end] as ConsumeMessage).content.length;
      taken.push(...ready.splice(0, end));
    }
    this.#readyBytes -= takenBytes;
    const narrow = this.#consumer === undefined || 4 * this.#consumer.prefetch <= this.#fitting(this.#wanted);
    if (narrow && this.#isEmpty && !this.#finished) this.#renew();
    return taken;
  }

  /** Asks for up to `count` more, if all that the prefetch allows is taken and still unacknowledged. */
  widen(count: number): void {
    const consumer = this.#consumer;
    if (consumer === undefined || consumer.out < consumer.prefetch || !this.#isEmpty || this.#finished) return;
    this.#wanted = count;
    this.#renew();
  }

  /** Does nothing once the subscription has ended: the messages come again. */
  acknowledge(messages: readonly Pick<ConsumeMessage, "fields">[]): void {
    if (this.ended.aborted) return;
    const known = messages.filter(({ fields }) => this.#unacknowledged.delete(fields.deliveryTag));
    const [firstLeft = Number.POSITIVE_INFINITY] = this.#unacknowledged;
    let run = 0;
    try {
      for (const { fields } of known) {
        if (this.#consumer !== undefined && fields.consumerTag === this.#consumer.tag) this.#consumer.out--;
        if (fields.deliveryTag < firstLeft) run = Math.max(run, fields.deliveryTag);
        else this.open.channel.ack(tagged(fields.deliveryTag));
      }
      if (run > 0) this.open.channel.ack(tagged(run), true);
    } catch (error) {
      this.#end(error);
    }
  }

  /** Stops the deliveries, and takes all that have come. */
  async finish(): Promise<ConsumeMessage[]> {
    this.#finished = true;
    while (this.#busy !== undefined) await this.#busy;
    await this.#change(() => this.#cancel());
    return this.take(Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY);
  }

  /** Resolves once everything unacknowledged is back in the queue. */
  async close(): Promise<void> {
    // A quorum queue would take each consumer's messages back in no set order.
    if (this.options.quorum && this.#consumers > 1 && this.#unacknowledged.size > 0) {
      await this.finish();
      await this.#change(() => this.#giveBack([...this.#unacknowledged]));
    }
    this.#end(brokerDown(`the consumer of ${this.options.queue} is closed`));
    await this.#closing;
  }

  get #isEmpty(): boolean {
    return this.#urgent.length + this.#ordinary.length === 0;
  }

  #delivered(message: ConsumeMessage | null): void {
    if (message === null) {
      this.#end(
        brokerDown(`RabbitMQ cancelled the consumer of ${this.options.queue}; the queue may have been deleted`),
      );
      return;
    }
    const { fields, content } = message;
    this.#deliveries++;
    this.#unacknowledged.add(fields.deliveryTag);
    this.#largeBytes = Math.max(this.#largeBytes * 0.9, content.length, 1);
    if (this.#consumer !== undefined && fields.consumerTag === this.#consumer.tag) this.#consumer.out++;
    if (this.#readyBytes >= MAX_READY_BYTES || this.#excess.length > 0) {
      this.#excess.push(fields.deliveryTag);
      void this.#change(() => this.#cancel());
      return;
    }
    this.#readyBytes += content.length;
    this.options.delivered?.();
    const wasEmpty = this.#isEmpty;
    (this.options.isUrgent?.(message) ? this.#urgent : this.#ordinary).push(message);
    // Once the rest of what has arrived is read, so that it is taken as one batch.
    if (wasEmpty) setImmediate(this.options.changed);
  }

  /** As many of `count` as fit in memory, if they are like the messages that came lately. */
  #fitting(count: number): number {
    return Math.max(1, Math.min(count, Math.floor(MAX_READY_BYTES / this.#largeBytes)));
  }

  #renew(): void {
    void this.#change(async () => {
      await this.#cancel();
      await this.#consume();
    });
  }

  async #consume(count = this.#wanted): Promise<void> {
    const { channel } = this.open;
    const prefetch = this.#fitting(count);
    const consumerTag = `fairlead-${++this.#consumers}`;
    await this.broker.answered(channel.prefetch(prefetch));
    this.#consumer = { tag: consumerTag, prefetch, out: 0 };
    await this.broker.answered(channel.consume(this.options.queue, (each) => this.#delivered(each), { consumerTag }));
  }

  async #cancel(): Promise<void> {
    if (this.#consumer !== undefined) {
      if (this.options.quorum) await this.#lull(this.#consumer);
      await this.broker.answered(this.open.channel.cancel(this.#consumer.tag));
    }
    this.#consumer = undefined;
    await this.#giveBack(this.#excess.splice(0));
  }

  /** Waits for the deliveries that are on their way. A cancel would return them to a quorum queue, out of turn. */
  async #lull(consumer: Consumer): Promise<void> {
    // Under steady traffic there is no lull, but no more can be on their way than the prefetch allows.
    const last = this.#deliveries + consumer.prefetch - consumer.out;
    for (let quietMs = 0; this.#deliveries < last && quietMs < PATIENCE_MS; ) {
      const before = this.#deliveries;
      const ready = await this.#countReady();
      if (this.#deliveries < last) await sleep(LULL_STEP_MS);
      if (this.#deliveries === before && ready === 0) return;
      quietMs = this.#deliveries === before ? quietMs + LULL_STEP_MS : 0;
    }
  }

  /** RabbitMQ 3 shuffles what is returned to a quorum queue faster than it commits, so it goes a few at a time. */
  async #giveBack(tags: number[]): Promise<void> {
    let ready = this.options.quorum && tags.length > RETURNED_AT_ONCE ? await this.#countReady() : undefined;
    for (const [index, tag] of tags.entries()) {
      this.#unacknowledged.delete(tag);
      this.open.channel.nack(tagged(tag), false, true);
      if (ready !== undefined && (index + 1) % RETURNED_AT_ONCE === 0) ready = await this.#readyAbove(ready);
    }
  }

  /** Undefined if the count does not rise. Then another consumer is taking them, and there is no order to keep. */
  async #readyAbove(count: number): Promise<number | undefined> {
    for (let waitedMs = 0; waitedMs < PATIENCE_MS; waitedMs++) {
      const ready = await this.#countReady();
      if (ready >= count + RETURNED_AT_ONCE) return ready;
      await sleep(1);
    }
    return undefined;
  }

  async #countReady(): Promise<number> {
    return (await this.broker.answered(this.open.channel.checkQueue(this.options.queue))).messageCount;
  }

  /** Changes the consumer, unless a change is under way. Whoever takes is woken after it, and may ask again. */
  #change(steps: () => Promise<void>): Promise<void> | undefined {
    if (this.#busy !== undefined || this.ended.aborted) return undefined;
    this.#busy = steps()
      .catch((error) => this.#end(error))
      .then(() => {
        this.#busy = undefined;
        if (this.#excess.length > 0) void this.#change(() => this.#cancel());
        setImmediate(this.options.changed);
      });
    return this.#busy;
  }

  #end(reason: unknown): void {
    if (this.ended.aborted) return;
    this.#ended.abort(reason);
    this.#closing = this.broker.answered(this.open.close());
    setImmediate(this.options.changed);
  }
}

function tagged(deliveryTag: number): ConsumeMessage {
  return { fields: { deliveryTag } } as ConsumeMessage;
}
