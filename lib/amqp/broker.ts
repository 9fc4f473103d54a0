import type { ConnectionOptions } from "node:tls";
import type { Channel, ChannelModel, ConfirmChannel } from "amqplib";
import { Breaker, type BreakerState } from "../breaker.ts";
import { FairleadError, messageOf } from "../errors.ts";
import { brokerDown, describeBroker, dial } from "./dial.ts";

/** How long RabbitMQ may take over a request before its connection is given up. */
const ANSWER_LIMIT_MS = 20_000;
const CLOSE_LIMIT_MS = 1000;

export interface BrokerOptions {
  /** The nodes of one broker, tried in turn. */
  urls: readonly string[];
  /** Names the connection in RabbitMQ's own lists. */
  name: string;
  tls?: ConnectionOptions;
  /** `state` has changed. */
  onChange?: (state: BreakerState) => void;
}

/** A channel whose errors are heard. It is never reopened: delivery tags and confirms end with it. */
export interface OpenChannel<Kind extends Channel = Channel> {
  readonly channel: Kind;
  /** Aborts once the channel has closed, with a FairleadError that says why. */
  readonly closed: AbortSignal;
  /** Never rejects, and may be called twice. */
  close(): Promise<void>;
}

interface Connection {
  readonly model: ChannelModel;
  readonly at: string;
  readonly cut: AbortController;
  /** Why it ended, or is about to. */
  failure?: FairleadError;
  /** The alarm for which RabbitMQ has stopped reading from it. */
  blocked?: string;
}

/**
 * One connection to RabbitMQ behind a breaker, dialled when it is needed and again after it is lost. An alarm stalls
 * a whole connection that publishes, so publish on one Broker and consume on another.
 */
export class Broker {
  readonly #breaker: Breaker;
  #connection: Connection | undefined;
  #dialling: Promise<Connection> | undefined;
  #dialCut: AbortController | undefined;
  #next = 0;
  #closed = false;
  #lastFailure: unknown;

  constructor(private readonly options: BrokerOptions) {
    this.#breaker = new Breaker("rabbitmq", { onChange: () => options.onChange?.(this.state) });
  }

  get connected(): boolean {
    return this.#connection !== undefined;
  }

  get blocked(): boolean {
    return this.#connection?.blocked !== undefined;
  }

  get state(): BreakerState {
    const { at, blocked } = this.#connection ?? {};
    if (blocked === undefined) return this.#breaker.state;
    return { name: "rabbitmq", open: true, reason: `${at} is blocked by an alarm: ${blocked}` };
  }

  channel(): Promise<OpenChannel> {
    return this.#open((model) => model.createChannel());
  }

  confirmChannel(): Promise<OpenChannel<ConfirmChannel>> {
    return this.#open((model) => model.createConfirmChannel());
  }

  /** Runs requests on a channel of their own, since RabbitMQ closes one on which it refuses anything. */
  async ask<T>(requests: (channel: Channel) => Promise<T>): Promise<T> {
    const open = await this.channel();
    try {
      return await this.answered(requests(open.channel));
    } finally {
      void open.close();
    }
  }

  /** Gives up the connection if `request` gets no answer, which also ends the request. */
  async answered<T>(request: Promise<T>): Promise<T> {
    const connection = this.#connection;
    const timer = setTimeout(() => {
      if (connection?.blocked !== undefined) timer.refresh();
      else if (connection === this.#connection) this.drop(`gave no answer for ${ANSWER_LIMIT_MS / 1000} s`);
    }, ANSWER_LIMIT_MS);
    try {
      return await request;
    } catch (error) {
      throw connection?.failure ?? error;
    } finally {
      clearTimeout(timer);
    }
  }

  /** Cuts the connection. `why` follows the broker's name in the error that its channels end with. */
  drop(why: string): void {
    const connection = this.#connection;
    if (connection === undefined) return;
    connection.failure ??= brokerDown(`${connection.at} ${why}`);
    connection.cut.abort();
  }

  async close(): Promise<void> {
    this.#closed = true;
    this.#breaker.close();
    const connection = this.#connection;
    const timer = setTimeout(() => this.drop("did not answer a close"), CLOSE_LIMIT_MS);
    await connection?.model.close().catch(() => {});
    clearTimeout(timer);
    this.#dialCut?.abort();
  }

  async #open<Kind extends Channel>(create: (model: ChannelModel) => Promise<Kind>): Promise<OpenChannel<Kind>> {
    const connection = await this.#connect();
    const channel = await this.answered(create(connection.model));
    // A close that came in one read with the answer was announced before anyone could listen.
    if (connection !== this.#connection) throw connection.failure ?? brokerDown(`${connection.at} hung up`);
    const closed = new AbortController();
    let failure: FairleadError | undefined;
    channel.on("error", (error) => {
      failure = brokerDown(`${connection.at}: ${error.message}`);
    });
    channel.on("close", () => closed.abort(failure ?? connection.failure ?? brokerDown(`${connection.at} hung up`)));
    return { channel, closed: closed.signal, close: () => channel.close().catch(() => {}) };
  }

  async #connect(): Promise<Connection> {
    if (this.#closed) throw brokerDown("the connection to RabbitMQ is closed");
    if (this.#connection !== undefined) return this.#connection;
    this.#dialling ??= this.#breaker
      .run(() => this.#dialAny())
      .catch((error) => {
        // A wrong password stays a wrong password while the breaker is open.
        throw this.#lastFailure ?? error;
      })
      .finally(() => {
        this.#dialling = undefined;
      });
    return this.#dialling;
  }

  async #dialAny(): Promise<Connection> {
    const { urls, name, tls } = this.options;
    const failures: FairleadError[] = [];
    while (failures.length < urls.length && !this.#closed) {
      const url = urls[this.#next++ % urls.length] as string;
      const cut = new AbortController();
      this.#dialCut = cut;
      try {
        return this.#adopt({
          model: await dial(url, name, cut.signal, tls),
          at: `RabbitMQ at ${describeBroker(url)}`,
          cut,
        });
      } catch (error) {
        failures.push(error as FairleadError);
      }
    }
    const refusal = failures.find((failure) => failure.code !== "UNAVAILABLE");
    this.#lastFailure = refusal ?? brokerDown(failures.map(messageOf).sort().join("; "));
    throw this.#lastFailure;
  }

  #adopt(connection: Connection): Connection {
    const block = (alarm: string | undefined): void => {
      connection.blocked = alarm;
      this.options.onChange?.(this.state);
    };
    connection.model
      .on("error", (error) => {
        const why = error.message === "Heartbeat timeout" ? "it fell silent" : error.message;
        connection.failure ??= brokerDown(`the connection to ${connection.at} was lost: ${why}`);
      })
      .on("blocked", block)
      .on("unblocked", () => block(undefined))
      .on("close", () => {
        this.#connection = undefined;
        // amqplib only half-closes its socket, which a silent peer would leave open.
        connection.cut.abort();
        if (connection.blocked !== undefined) block(undefined);
      });
    this.#connection = connection;
    return connection;
  }
}

/** The AMQP reply code with which RabbitMQ refused a request, such as 404 or 406. */
export function replyCode(error: unknown): number | undefined {
  const code = error instanceof Error && !(error instanceof FairleadError) && "code" in error ? error.code : undefined;
  return typeof code === "number" ? code : undefined;
}
