import type { ConsumeMessage } from "amqplib";
import type { Broker, OpenChannel } from "../../lib/amqp/broker.ts";
import { brokerDown } from "../../lib/amqp/dial.ts";
import { inboxName } from "../../lib/amqp/names.ts";
import { readAmqp } from "../../lib/amqp/read.ts";
import { sleep } from "../../lib/clock.ts";
import type { InboxReader, ReaderEvents, Taken } from "../../lib/inboxes/inbox-store.ts";
import { partsOf } from "../../lib/message/encoding.ts";
import type { Queue } from "../../lib/routing/queue.ts";

export interface AmqpItem extends Taken {
  readonly delivery: ConsumeMessage;
  /** RabbitMQ expires what it holds, so the TTL is only passed on. */
  readonly arrived: { id: string; ttlMs: number | undefined };
}

const CLOSE_LIMIT_MS = 2000;

/** One channel on one inbox's queue. When it closes, RabbitMQ takes back whatever is unacknowledged. */
export class AmqpInbox {
  readonly #opening: Promise<OpenChannel>;
  #open: OpenChannel | undefined;
  /** Replies get a prefetch of their own, so that a handler's backlog does not use it all. */
  readonly #consumers = new Map<string, Promise<unknown>>();
  #turn: Promise<unknown> = Promise.resolve();
  readonly #arrived: AmqpItem[] = [];
  #events: ReaderEvents | undefined;
  #ended: Error | undefined;
  #closing: Promise<void> | undefined;

  constructor(
    readonly queue: Queue,
    private readonly broker: Broker,
    private readonly owner: { ended(why: Error): void; closed(): void },
  ) {
    this.#opening = broker.channel().then((open) => {
      this.#open = open;
      open.closed.addEventListener("abort", () => this.#end(open.closed.reason));
      return open;
    });
  }

  get consumers(): number {
    return this.#consumers.size;
  }

  throwIfEnded(): void {
    if (this.#ended !== undefined) throw this.#ended;
  }

  async consume(purpose: "handlers" | "replies", prefetch: number): Promise<void> {
    if (!this.#consumers.has(purpose)) {
      this.#turn = this.#turn.then(async () => {
        const { channel } = await this.#opening;
        await this.broker.answered(channel.prefetch(prefetch));
        await this.broker.answered(channel.consume(inboxName(this.queue), (delivery) => this.#arrive(delivery)));
      });
      this.#consumers.set(purpose, this.#turn);
    }
    try {
      await this.#consumers.get(purpose);
    } catch (error) {
      this.#end(error as Error);
      throw error;
    }
  }

  read(events: ReaderEvents): InboxReader<AmqpItem> {
    const { channel } = this.#open as OpenChannel;
    this.#events = events;
    return {
      take: ({ count }) => this.#arrived.splice(0, count),
      async markTaken() {},
      async acknowledge(items) {
        for (const { delivery } of items) channel.ack(delivery);
      },
      async postpone() {},
      async fail({ delivery }) {
        channel.nack(delivery, false, false);
      },
      close: () => void this.close(),
    };
  }

  async close(): Promise<void> {
    this.#end(brokerDown(`the channel on ${inboxName(this.queue)} is closed`));
    await this.#closing;
  }

  #end(why: Error): void {
    if (this.#ended !== undefined) return;
    this.#ended = why;
    const done = new AbortController();
    const closed = this.#opening.then((open) => open.close()).catch(() => {});
    void closed.then(() => done.abort());
    this.#closing = sleep(CLOSE_LIMIT_MS, done.signal).then(() => this.owner.closed());
    this.owner.ended(why);
  }

  #arrive(delivery: ConsumeMessage | null): void {
    if (delivery === null) {
      this.#end(brokerDown(`RabbitMQ cancelled the consumer of ${inboxName(this.queue)}`));
      return;
    }
    const { id, head, body, ttlMs } = partsOf(readAmqp(delivery.properties, delivery.content).message);
    const first = this.#arrived.length === 0;
    this.#arrived.push({
      origin: "",
      serial: delivery.fields.deliveryTag,
      head,
      body,
      deadlineMs: undefined,
      redelivered: delivery.fields.redelivered,
      attempts: [],
      enteredMs: 0,
      notBeforeMs: 0,
      delivery,
      arrived: { id, ttlMs },
    });
    if (first) queueMicrotask(() => this.#ended === undefined && this.#events?.available());
  }
}
