import { create } from "@bufbuild/protobuf";
import { AddressSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { Broker, replyCode } from "../../lib/amqp/broker.ts";
import { inboxName, PORTAL_EXCHANGE } from "../../lib/amqp/names.ts";
import { type Outcome, type Outgoing, Publisher } from "../../lib/amqp/publisher.ts";
import { writeAmqp } from "../../lib/amqp/write.ts";
import { asBuffer } from "../../lib/bytes.ts";
import { systemClock } from "../../lib/clock.ts";
import { FairleadError, invalid } from "../../lib/errors.ts";
import { Dispatcher } from "../../lib/inboxes/dispatcher.ts";
import { MAX_WAIT_MS } from "../../lib/inboxes/shared-inbox.ts";
import { HeadCache } from "../../lib/message/head.ts";
import { secureRandom } from "../../lib/random.ts";
import { describeQueue, inboxQueue, type Queue } from "../../lib/routing/queue.ts";
import { AmqpInbox, type AmqpItem } from "./amqp-inbox.ts";
import { openSession, readBatch } from "./local.ts";
import type { Connection, Receipt, ReceiveOptions, Session } from "./transport.ts";

const STORED: Receipt = { id: "", duplicate: false };

/** Publishes to the portal, and reads inboxes through a Dispatcher of its own, which retries and finds replies. */
export class AmqpConnection implements Connection {
  readonly #publishing: Broker;
  readonly #consuming: Broker;
  readonly #publisher: Publisher;
  readonly #dispatcher: Dispatcher;
  readonly #inboxes = new Map<Queue, AmqpInbox>();
  /** Channels that are open or still closing. */
  readonly #channels = new Set<AmqpInbox>();
  readonly #heads = new HeadCache();
  #checking: Promise<void> | undefined;

  constructor(
    private readonly adapter: string,
    urls: string[],
    rules: { maxAttempts: number; retryBackoffMs: number },
  ) {
    this.#publishing = new Broker({ urls, name: `${adapter} (publishing)` });
    this.#consuming = new Broker({ urls, name: `${adapter} (consuming)` });
    this.#publisher = new Publisher(this.#publishing);
    this.#dispatcher = new Dispatcher({
      store: {
        read: (queue, events) => (this.#inboxes.get(queue) as AmqpInbox).read(events),
        depth: () => ({ depth: 0, oldestAgeMs: 0, directConsumers: 0 }),
      },
      clock: systemClock,
      random: secureRandom,
      retryBackoffMs: rules.retryBackoffMs,
      maxAttempts: () => rules.maxAttempts,
      // The consumers end with the same error, and report it.
      onError() {},
    });
  }

  async publish(request: Buffer): Promise<(Receipt | FairleadError)[]> {
    const { drafts, key } = readBatch(request, this.#heads);
    // A broadcast must name a site, and the Router overwrites it with its own.
    const source = create(AddressSchema, { site: "central", adapter: this.adapter });
    const batch = drafts.map(({ head, body, ttlMs, delayMs }, index): Outgoing => {
      const times = { ttlMs: ttlMs === undefined ? undefined : BigInt(ttlMs), delayMs: BigInt(delayMs) };
      const options = writeAmqp({ ...head.message, ...times, source, idempotencyKey: `${key}.${index}` });
      return { exchange: PORTAL_EXCHANGE, routingKey: "", content: asBuffer(body), options };
    });
    return (await this.#publisher.publish(batch)).map(resultOf);
  }

  async receive(options: ReceiveOptions, signal: AbortSignal): Promise<Session> {
    const queue = inboxQueue(options.inbox, this.adapter);
    const inbox = this.#inboxes.get(queue) ?? this.#openInbox(queue);
    await inbox.consume(options.instanceOnly ? "replies" : "handlers", options.prefetch).catch((error) => {
      throw explain(error, queue);
    });
    inbox.throwIfEnded();
    const site = { dispatcher: this.#dispatcher, clock: systemClock };
    return openSession(site, queue, { ...options, leaseMs: MAX_WAIT_MS }, signal, (item) => (item as AmqpItem).arrived);
  }

  /** Requests that start together share one question to the broker. */
  checkReplies(): Promise<void> {
    this.#checking ??= this.#checkAlone().finally(() => {
      this.#checking = undefined;
    });
    return this.#checking;
  }

  async close(): Promise<void> {
    this.#dispatcher.stop();
    // Closing the connection first could lose a channel's last acknowledgements.
    await Promise.all([...this.#channels].map((inbox) => inbox.close()));
    await Promise.all([this.#publishing.close(), this.#consuming.close()]);
  }

  async #checkAlone(): Promise<void> {
    const queue = inboxQueue("direct", this.adapter);
    const own = (): number =>
      [...this.#channels].reduce((sum, inbox) => sum + (inbox.queue === queue ? inbox.consumers : 0), 0);
    const before = own();
    const { consumerCount } = await this.#consuming
      .ask((channel) => channel.checkQueue(inboxName(queue)))
      .catch((error) => {
        throw explain(error, queue);
      });
    if (consumerCount <= Math.max(before, own())) return;
    throw new FairleadError(
      "UNIMPLEMENTED",
      `another instance reads ${describeQueue(queue)}, and over AMQP a reply cannot find one instance of several; use the grpc() transport`,
      { reason: "NOT_OVER_AMQP" },
    );
  }

  #openInbox(queue: Queue): AmqpInbox {
    const inbox = new AmqpInbox(queue, this.#consuming, {
      ended: (why) => {
        this.#inboxes.delete(queue);
        this.#dispatcher.closeQueue(queue, why);
      },
      closed: () => this.#channels.delete(inbox),
    });
    this.#inboxes.set(queue, inbox);
    this.#channels.add(inbox);
    return inbox;
  }
}

function resultOf(outcome: Outcome): Receipt | FairleadError {
  switch (outcome.kind) {
    case "stored":
      return STORED;
    case "returned":
      return new FairleadError(
        "FAILED_PRECONDITION",
        `${PORTAL_EXCHANGE} leads nowhere; start the site with --rabbitmq`,
      );
    case "refused":
      return new FairleadError("RESOURCE_EXHAUSTED", "RabbitMQ's portal queue is full; is the site's Router running?", {
        reason: "QUEUE_FULL",
      });
    case "too-large":
      return invalid("body", outcome.detail, "TOO_LARGE");
    case "malformed":
      return invalid("headers", outcome.detail);
  }
}

function explain(error: unknown, queue: Queue): unknown {
  if (replyCode(error) !== 404) return error;
  const problem = `RabbitMQ has no queue ${inboxName(queue)}; register the adapter and enable that inbox in its file`;
  return new FairleadError("FAILED_PRECONDITION", problem, { reason: "NO_INBOX" });
}
