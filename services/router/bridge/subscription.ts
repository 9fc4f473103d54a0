import type { ConsumeMessage } from "amqplib";
import type { Broker, OpenChannel } from "../../../lib/amqp/broker.ts";
import { brokerDown } from "../../../lib/amqp/dial.ts";
import { MIB } from "../../../lib/units.ts";

/** RabbitMQ bounds a consumer by count alone, so what comes beyond this many untaken bytes is sent back. */
const MAX_READY_BYTES = 32 * MIB;

export interface SubscriptionOptions {
  queue: string;
  prefetch: number;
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
  #largestBytes = 1;
  #wanted: number;
  /** The broker's consumer, and how much of its prefetch is in use. Each new one starts with all of it. */
  #consumer: { tag: string; prefetch: number; out: number } | undefined;
  #consumers = 0;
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
    await subscription.#change(() => subscription.#consume());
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
    if (this.#consumer === undefined && this.#isEmpty && !this.#finished) void this.#change(() => this.#consume());
    return taken;
  }

  /** Asks for up to `count` more, if all that the prefetch allows is taken and still unacknowledged. */
  widen(count: number): void {
    const consumer = this.#consumer;
    if (consumer === undefined || consumer.out < consumer.prefetch || !this.#isEmpty || this.#finished) return;
    this.#wanted = count;
    void this.#change(async () => {
      await this.#cancel();
      await this.#consume();
    });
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
    this.#unacknowledged.add(fields.deliveryTag);
    this.#largestBytes = Math.max(this.#largestBytes, content.length);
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

  async #consume(): Promise<void> {
    const { channel } = this.open;
    const prefetch = Math.max(1, Math.min(this.#wanted, Math.floor(MAX_READY_BYTES / this.#largestBytes)));
    const tag = `fairlead-${++this.#consumers}`;
    this.#largestBytes = 1;
    await channel.prefetch(prefetch);
    this.#consumer = { tag, prefetch, out: 0 };
    await channel.consume(this.options.queue, (message) => this.#delivered(message), { consumerTag: tag });
  }

  async #cancel(): Promise<void> {
    const { channel } = this.open;
    if (this.#consumer !== undefined) await channel.cancel(this.#consumer.tag);
    this.#consumer = undefined;
    for (const tag of this.#excess.splice(0)) {
      this.#unacknowledged.delete(tag);
      channel.nack(tagged(tag), false, true);
    }
  }

  /** Changes the consumer, unless a change is under way. Whoever takes is woken after it, and may ask again. */
  #change(steps: () => Promise<void>): Promise<void> | undefined {
    if (this.#busy !== undefined || this.ended.aborted) return undefined;
    this.#busy = this.broker
      .answered(steps())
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
