import type { Message as AmqpMessage, ConfirmChannel, Options } from "amqplib";
import { messageOf } from "../errors.ts";
import { Signal } from "../signal.ts";
import { KIB, MIB } from "../units.ts";
import type { Broker, OpenChannel } from "./broker.ts";
import { Header } from "./names.ts";

const MAX_UNCONFIRMED = 4096;
const MAX_UNCONFIRMED_BYTES = 16 * MIB;
/** How long confirms may stop coming, other than for an alarm, before the connection is given up. */
const CONFIRM_LIMIT_MS = 20_000;
/** A body that every broker is presumed to take. */
const SMALL_BODY_BYTES = 64 * KIB;

export interface Outgoing {
  exchange: string;
  routingKey: string;
  content: Buffer;
  /** Set `mandatory` and `persistent`, as `writeAmqp` does. */
  options: Options.Publish;
}

export type Outcome =
  /** Confirmed, and not returned. */
  | { kind: "stored" }
  /** It reached no queue. */
  | { kind: "returned" }
  /** A queue would not take it, most likely because it is full. */
  | { kind: "refused" }
  /** It can never be published here. */
  | { kind: "too-large" | "malformed"; detail: string };

const STORED: Outcome = { kind: "stored" };
const RETURNED: Outcome = { kind: "returned" };
const REFUSED: Outcome = { kind: "refused" };

interface Unconfirmed {
  readonly outgoing: Outgoing;
  returned: boolean;
}

/** Publishes with confirms, in the order of the calls, with a bound on what is unconfirmed. */
export class Publisher {
  readonly #unconfirmed = new Set<Unconfirmed>();
  readonly #room = new Signal();
  #unconfirmedBytes = 0;
  #open: OpenChannel<ConfirmChannel> | undefined;
  #turn: Promise<unknown> = Promise.resolve();
  /** Counts failures, so that a batch which waited behind one that failed does not overtake it. */
  #failures = 0;
  #failure: unknown;
  /** The broker's `max_message_size`, once it has refused a body. */
  #maxBody = Number.POSITIVE_INFINITY;
  #maxBodyUntilMs = 0;
  /** The largest body that the channel is known to take. */
  #provenBody = SMALL_BODY_BYTES;
  /** A larger one is on its way, alone. */
  #onTrial = false;
  #confirms = 0;

  constructor(private readonly broker: Broker) {}

  /**
   * Resolves with each message's outcome. Rejects if the channel is lost first: any of the batch may then be stored
   * or not. While RabbitMQ is blocked by an alarm, it waits.
   */
  publish(batch: readonly Outgoing[]): Promise<Outcome[]> {
    const failures = this.#failures;
    return new Promise((resolve, reject) => {
      this.#turn = this.#turn.then(async () => {
        if (failures !== this.#failures) return reject(this.#failure);
        try {
          await this.#send(batch, await this.#channel(), resolve, reject);
        } catch (error) {
          this.#fail(error);
          reject(error);
        }
      });
    });
  }

  /** Closes the channel, so that the next batch gets a new one. Whatever is unconfirmed fails. */
  async renew(): Promise<void> {
    if (this.#open !== undefined) await this.broker.answered(this.#open.close());
  }

  async #send(
    batch: readonly Outgoing[],
    open: OpenChannel<ConfirmChannel>,
    resolve: (outcomes: Outcome[]) => void,
    reject: (error: unknown) => void,
  ): Promise<void> {
    const outcomes = new Array<Outcome>(batch.length);
    let left = batch.length;
    const settle = (index: number, outcome: Outcome): void => {
      outcomes[index] = outcome;
      if (--left === 0) resolve(outcomes);
    };
    if (left === 0) resolve(outcomes);
    for (const [index, outgoing] of batch.entries()) {
      const { channel, closed } = open;
      const { exchange, routingKey, content, options } = outgoing;
      const tooLarge = this.#tooLarge(content);
      if (tooLarge !== undefined) {
        settle(index, tooLarge);
        continue;
      }
      // RabbitMQ tells its limit only by closing the channel, which would leave whatever is unconfirmed to be repeated.
      const alone = content.length > this.#provenBody;
      while ((alone ? this.#unconfirmed.size > 0 : this.#isFull()) && !closed.aborted) await this.#room.wait(closed);
      closed.throwIfAborted();
      const entry = { outgoing, returned: false };
      try {
        channel.publish(exchange, routingKey, content, options, (error: Error | null) => {
          this.#forget(entry);
          if (error === null) settle(index, entry.returned ? RETURNED : STORED);
          else if (error.message === "message nacked") settle(index, REFUSED);
          // The channel's own listeners, which know why it closed, run after this.
          else if (!alone) queueMicrotask(() => reject(closed.reason ?? error));
        });
      } catch (error) {
        if (error instanceof Error && error.name === "IllegalOperationError") throw error;
        settle(index, { kind: "malformed", detail: `it has no AMQP form: ${messageOf(error)}` });
        continue;
      }
      this.#unconfirmed.add(entry);
      this.#unconfirmedBytes += content.length;
      if (!alone) continue;
      this.#onTrial = true;
      while (this.#unconfirmed.size > 0) await this.#room.wait();
      this.#onTrial = false;
      if (outcomes[index] !== undefined) {
        this.#provenBody = content.length;
        continue;
      }
      const refusal = this.#tooLarge(content);
      if (refusal === undefined) throw closed.reason;
      settle(index, refusal);
      open = await this.#channel();
    }
  }

  #tooLarge({ length }: Buffer): Outcome | undefined {
    if (length <= this.#maxBody || performance.now() >= this.#maxBodyUntilMs) return undefined;
    const detail = `its body of ${length} bytes is over RabbitMQ's max_message_size of ${this.#maxBody}`;
    return { kind: "too-large", detail };
  }

  #isFull(): boolean {
    return this.#unconfirmed.size >= MAX_UNCONFIRMED || this.#unconfirmedBytes >= MAX_UNCONFIRMED_BYTES;
  }

  #forget(entry: Unconfirmed): void {
    this.#confirms++;
    this.#unconfirmed.delete(entry);
    this.#unconfirmedBytes -= entry.outgoing.content.length;
    this.#room.notify();
  }

  #fail(error: unknown): void {
    this.#failures++;
    this.#failure = error;
  }

  async #channel(): Promise<OpenChannel<ConfirmChannel>> {
    if (this.#open !== undefined && !this.#open.closed.aborted) return this.#open;
    const open = await this.broker.confirmChannel();
    const watchdog = this.#watch();
    open.channel.on("return", (message) => this.#returned(message));
    open.channel.on("error", (error) => {
      const [, limit] = /larger than (?:configured )?max size (\d+)/.exec(error.message) ?? [];
      if (limit === undefined) return;
      // Forgotten after a minute, in case an operator has raised it.
      this.#maxBody = Number(limit);
      this.#maxBodyUntilMs = performance.now() + 60_000;
    });
    open.closed.addEventListener("abort", () => {
      clearInterval(watchdog);
      // A body on trial is all that is lost, and its batch decides whether that is a failure.
      if (!this.#onTrial) this.#fail(open.closed.reason);
    });
    this.#provenBody = SMALL_BODY_BYTES;
    this.#open = open;
    return open;
  }

  #watch(): NodeJS.Timeout {
    let confirms = this.#confirms;
    let stalledMs = 0;
    return setInterval(() => {
      const stalled = confirms === this.#confirms && this.#unconfirmed.size > 0 && !this.broker.blocked;
      stalledMs = stalled ? stalledMs + 1000 : 0;
      confirms = this.#confirms;
      if (stalledMs >= CONFIRM_LIMIT_MS) this.broker.drop(`confirmed nothing for ${CONFIRM_LIMIT_MS / 1000} s`);
    }, 1000).unref();
  }

  /** A return has no sequence number, so it is matched to the oldest unconfirmed publish that looks the same. */
  #returned({ fields, properties, content }: AmqpMessage): void {
    for (const entry of this.#unconfirmed) {
      const { exchange, routingKey, options } = entry.outgoing;
      if (entry.returned || exchange !== fields.exchange || routingKey !== fields.routingKey) continue;
      if (options.headers?.[Header.id] !== properties.headers?.[Header.id]) continue;
      if (options.messageId !== properties.messageId || !content.equals(entry.outgoing.content)) continue;
      entry.returned = true;
      return;
    }
  }
}
