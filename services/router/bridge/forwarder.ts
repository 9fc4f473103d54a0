import { backoffMs, LOCAL_BACKOFF } from "../../../lib/backoff.ts";
import { sleep } from "../../../lib/clock.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { InboxReader, Taken } from "../../../lib/inboxes/inbox-store.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import type { Bridge } from "./bridge.ts";
import { publishAll } from "./publish.ts";
import type { RabbitInbox } from "./rabbit-inbox.ts";

/** Two batches are unconfirmed at most, so that one is encoded while RabbitMQ stores the other. A crash repeats both. */
const BATCH = { count: 500, bytes: 2 * MIB, instanceOnly: false };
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
    const { brokers, topology, log } = this.bridge;
    const { name } = this.inbox;
    for (let failures = 0; !stopped.aborted; ) {
      try {
        // Nothing is taken meanwhile, so that the store still expires and replaces what waits.
        await brokers.canPublish(stopped);
        if (!stopped.aborted) await topology.ensure(name, failures > 0);
        await this.#forwardAll(stopped, failures > 0);
        failures = 0;
      } catch (error) {
        this.#closeReader();
        if (++failures === FAILURES_WORTH_A_WARNING) log.warn(`messages wait for ${name}: ${messageOf(error)}`);
        await sleep(backoffMs(failures, LOCAL_BACKOFF), stopped);
      }
    }
  }

  /** Forwards for as long as RabbitMQ takes messages, or with `justOne` a single batch. */
  async #forwardAll(stopped: AbortSignal, justOne: boolean): Promise<void> {
    const { core, brokers } = this.bridge;
    const wake = (): void => this.#available.notify();
    let [earlier, latest]: (Promise<void> | undefined)[] = [];
    let failed = false;
    try {
      while (!stopped.aborted && !failed && brokers.canPublishNow) {
        this.#reader ??= core.embedded.read(this.inbox.queue, { available: wake, lost: wake });
        const items = this.#reader.take(BATCH);
        if (items.length === 0) {
          await this.#available.wait(stopped);
          continue;
        }
        // Near its limit, an inbox is counted with nothing on the way.
        if (this.inbox.room < 2 * BATCH.count) await latest;
        if (this.#reader === undefined) break;
        [earlier, latest] = [latest, this.#forward(this.#reader, items)];
        latest.catch(() => {
          failed = true;
          wake();
        });
        if (justOne) break;
        await earlier;
      }
    } finally {
      await Promise.allSettled([earlier, latest]);
    }
    await Promise.all([earlier, latest]);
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
