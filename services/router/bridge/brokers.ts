import { Broker } from "../../../lib/amqp/broker.ts";
import { Publisher } from "../../../lib/amqp/publisher.ts";
import type { BreakerState } from "../../../lib/breaker.ts";
import { messageOf } from "../../../lib/errors.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import type { Log } from "../../../lib/log.ts";
import { Signal } from "../../../lib/signal.ts";

/** The Router's two connections to RabbitMQ, kept open. They are two because an alarm stalls the one that publishes. */
export class Brokers {
  readonly consuming: Broker;
  readonly publishing: Broker;
  readonly publisher: Publisher;
  /** A connection has come, gone, been blocked or been unblocked. */
  readonly changed = new Signal();
  /** Why each connection is down, once that is known. */
  readonly #failures = new Map<Broker, string>();
  readonly #stopped = new AbortController();
  #wasBlocked = false;

  constructor(
    urls: readonly string[],
    name: string,
    private readonly log: Log,
  ) {
    this.consuming = new Broker({ urls, name: `${name} (consuming)` });
    this.publishing = new Broker({ urls, name: `${name} (publishing)`, onChange: () => this.#blockChanged() });
    this.publisher = new Publisher(this.publishing);
    void this.#keepOpen(this.consuming, "the consuming connection to RabbitMQ");
    void this.#keepOpen(this.publishing, "the publishing connection to RabbitMQ");
  }

  get state(): BreakerState {
    if (this.publishing.blocked) return this.publishing.state;
    const [reason = ""] = this.#failures.values();
    return { name: "rabbitmq", open: reason !== "", reason };
  }

  /** Why the consuming connection is down, once that is known. */
  get cannotConsume(): string | undefined {
    return this.#failures.get(this.consuming);
  }

  async canConsume(signal: AbortSignal): Promise<void> {
    while (!this.consuming.connected && !signal.aborted) await this.changed.wait(signal);
  }

  get canPublishNow(): boolean {
    return this.consuming.connected && this.publishing.connected && !this.publishing.blocked;
  }

  async canPublish(signal: AbortSignal): Promise<void> {
    while (!this.canPublishNow && !signal.aborted) await this.changed.wait(signal);
  }

  async close(): Promise<void> {
    this.#stopped.abort();
    await Promise.all([this.consuming.close(), this.publishing.close()]);
  }

  #keepOpen(broker: Broker, what: string): Promise<void> {
    return keepTrying(what, this.#stopped.signal, this.log, async (working) => {
      try {
        const { closed } = await broker.channel();
        this.#failures.delete(broker);
        working();
        this.changed.notify();
        await new Signal().wait(closed);
        throw closed.reason;
      } catch (error) {
        this.#failures.set(broker, messageOf(error));
        this.changed.notify();
        throw error;
      }
    });
  }

  #blockChanged(): void {
    const { blocked, connected, state } = this.publishing;
    if (blocked && !this.#wasBlocked) this.log.warn(state.reason);
    if (!blocked && this.#wasBlocked && connected) this.log.info("RabbitMQ's alarm has cleared");
    this.#wasBlocked = blocked;
    this.changed.notify();
  }
}
