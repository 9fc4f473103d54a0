import { backoffMs, LOCAL_BACKOFF } from "../../../lib/backoff.ts";
import { sleep } from "../../../lib/clock.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { InboxReader, Taken } from "../../../lib/inboxes/inbox-store.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import type { Bridge } from "./bridge.ts";
import { publishAll } from "./publish.ts";
import type { RabbitInbox } from "./rabbit-inbox.ts";

/** One batch is unconfirmed at a time, which keeps the order and bounds what a crash repeats. */
const BATCH = { count: 1000, bytes: 4 * MIB, instanceOnly: false };
const FAILURES_WORTH_A_WARNING = 8;

/** Moves one inbox's messages from the Router's own store into RabbitMQ. Each leaves the store only once confirmed. */
export class Forwarder {
  readonly #available = new Signal();
  readonly #stopped = new AbortController();
  readonly #running: Promise<void>;
  #reader: InboxReader | undefined;

  constructor(
    private readonly inbox: RabbitInbox,
    private readonly bridge: Bridge,
  ) {
    this.#running = this.#run(this.#stopped.signal);
  }

  /** Waits up to `graceMs` for the batch that is unconfirmed. After that it stays in the store, and may repeat. */
  async stop(graceMs: number): Promise<void> {
    this.#stopped.abort();
    await within(graceMs, this.#running);
    this.#closeReader();
  }

  #closeReader(): void {
    this.#reader?.close();
    this.#reader = undefined;
  }

  async #run(stopped: AbortSignal): Promise<void> {
    const { core, brokers, topology, log } = this.bridge;
    const { queue, name } = this.inbox;
    const wake = (): void => this.#available.notify();
    for (let failures = 0; !stopped.aborted; ) {
      try {
        // Nothing is taken meanwhile, so that the store still expires and replaces what waits.
        await brokers.canPublish(stopped);
        if (!stopped.aborted) await topology.ensure(name, failures > 0);
        if (stopped.aborted) return;
        this.#reader ??= core.embedded.read(queue, { available: wake, lost: wake });
        const items = this.#reader.take(BATCH);
        if (items.length === 0) await this.#available.wait(stopped);
        else await this.#forward(this.#reader, items);
        failures = 0;
      } catch (error) {
        this.#closeReader();
        if (++failures === FAILURES_WORTH_A_WARNING) log.warn(`messages wait for ${name}: ${messageOf(error)}`);
        await sleep(backoffMs(failures, LOCAL_BACKOFF), stopped);
      }
    }
  }

  async #forward(reader: InboxReader, items: Taken[]): Promise<void> {
    const fates = await publishAll(this.bridge, await this.inbox.prepare(items));
    if (reader !== this.#reader) return;
    const stored = items.filter((_, index) => fates[index] === "stored");
    const failed = fates.flatMap((fate, index) =>
      typeof fate === "object" ? reader.fail(items[index] as Taken, fate) : [],
    );
    this.inbox.published(stored);
    await Promise.all([reader.acknowledge(stored), ...failed]);
    if (fates.includes("again")) throw new Error("the queue is missing, or its node is down");
  }
}

/** Waits for `work`, but no longer than `ms`. */
export async function within(ms: number, work: Promise<unknown>): Promise<void> {
  const over = new AbortController();
  await Promise.race([work, sleep(ms, over.signal)]).finally(() => over.abort());
}
