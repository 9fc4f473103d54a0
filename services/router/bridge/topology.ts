import type { Channel } from "amqplib";
import { replyCode } from "../../../lib/amqp/broker.ts";
import { sleep } from "../../../lib/clock.ts";
import { messageOf } from "../../../lib/errors.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import type { Log } from "../../../lib/log.ts";
import type { Brokers } from "./brokers.ts";
import type { QueueSpec } from "./queue-specs.ts";

/** How often the queues are counted, and put back if they have gone. */
const SURVEY_MS = 500;
/** With thousands of queues, surveys are further apart by this much for each. */
const SURVEY_MS_PER_QUEUE = 3;

export interface QueueCount {
  /** Messages that no consumer holds. */
  ready: number;
  consumers: number;
}

/** Hears each count of a queue. */
export type Counter = (count: QueueCount) => void;

interface Kept {
  readonly spec: QueueSpec;
  readonly counter: Counter | undefined;
  declared: Promise<void> | undefined;
}

/** Keeps queues in being. One that exists with other arguments is used as it is, and never deleted for that. */
export class Topology {
  readonly #kept = new Map<string, Kept>();
  readonly #problems = new Map<string, string>();
  /** Each declaration takes a channel, so only this many run at once. */
  readonly #turns: Promise<unknown>[] = Array.from({ length: 8 }, () => Promise.resolve());

  constructor(
    private readonly brokers: Brokers,
    private readonly log: Log,
    private readonly stopped: AbortSignal,
  ) {
    void keepTrying("keeping RabbitMQ's queues", stopped, log, (working) => this.#watch(working));
  }

  /** What is wrong with the queues and exchanges that were found there. */
  get problems(): string[] {
    return [...this.#problems.values()];
  }

  /** Whether a kept queue exists with other arguments than its own, and so may be of another type. */
  async isForeign(name: string): Promise<boolean> {
    await this.ensure(name);
    return this.#problems.has(name);
  }

  keep(spec: QueueSpec, counter?: Counter): void {
    if (this.#kept.has(spec.name)) return;
    this.#kept.set(spec.name, { spec, counter, declared: undefined });
    // A failure is tried again by the next survey.
    if (this.brokers.consuming.connected) this.ensure(spec.name).catch(() => {});
  }

  forget(name: string): void {
    this.#kept.delete(name);
    this.#problems.delete(name);
  }

  /** Resolves once a kept queue has been declared. With `again`, an earlier declaration does not count. */
  ensure(name: string, again = false): Promise<void> {
    const kept = this.#kept.get(name);
    if (kept === undefined) return Promise.resolve();
    if (again) kept.declared = undefined;
    kept.declared ??= this.#declareInTurn(kept.spec).catch((error) => {
      kept.declared = undefined;
      if (replyCode(error) === 403)
        this.#note(name, `RabbitMQ does not let the Router declare ${name}: ${messageOf(error)}`);
      throw error;
    });
    return kept.declared;
  }

  /** Counts a queue now. Undefined if there is no such queue. */
  async count(name: string): Promise<QueueCount | undefined> {
    try {
      return await this.brokers.consuming.ask((channel) => this.#count(channel, name));
    } catch (error) {
      // A queue whose node is down gives the same code, with other words.
      if (replyCode(error) === 404 && /no queue/.test(messageOf(error))) return undefined;
      throw error;
    }
  }

  async #count(channel: Channel, name: string): Promise<QueueCount> {
    const { messageCount: ready, consumerCount: consumers } = await channel.checkQueue(name);
    this.#kept.get(name)?.counter?.({ ready, consumers });
    return { ready, consumers };
  }

  async #watch(working: () => void): Promise<void> {
    const { brokers, stopped } = this;
    await brokers.canConsume(stopped);
    const { closed, close } = await brokers.consuming.channel();
    try {
      while (!stopped.aborted && !closed.aborted) {
        await this.#survey(closed);
        working();
        await sleep(Math.max(SURVEY_MS, this.#kept.size * SURVEY_MS_PER_QUEUE), closed);
      }
    } finally {
      // The next connection may be to a broker that has lost its disk.
      for (const kept of this.#kept.values()) kept.declared = undefined;
      await close();
    }
  }

  /** One queue's trouble does not keep the others from their turn. */
  async #survey(lost: AbortSignal): Promise<void> {
    const { consuming } = this.brokers;
    // Several at a time. Each one's failure is met again in its turn.
    for (const name of this.#kept.keys()) this.ensure(name).catch(() => {});
    let open = await consuming.channel();
    for (const [name, { spec }] of this.#kept) {
      if (lost.aborted) return;
      if (open.closed.aborted) open = await consuming.channel();
      try {
        await this.ensure(name);
        await consuming.answered(this.#count(open.channel, name));
        if (spec.exchange !== undefined) await consuming.answered(open.channel.bindQueue(name, spec.exchange, "#"));
      } catch (error) {
        if (replyCode(error) !== 404 || !this.#kept.has(name)) continue;
        await this.ensure(name, true).then(
          () =>
            this.log.warn(
              `${name}${spec.exchange ? " or its exchange" : ""} had gone from RabbitMQ, and is declared again`,
            ),
          () => {},
        );
      }
    }
    await open.close();
  }

  async #declareInTurn(spec: QueueSpec): Promise<void> {
    // A queue that dead-letters to a missing exchange drops the message.
    if (spec.deadLetters !== undefined) await this.ensure(spec.deadLetters);
    const declared = (this.#turns.shift() as Promise<unknown>).then(() => this.#declare(spec));
    this.#turns.push(declared.catch(() => {}));
    return declared;
  }

  async #declare({ name, exchange, alternateExchange, arguments: settings }: QueueSpec): Promise<void> {
    const { consuming } = this.brokers;
    const difference = await differenceOf(
      consuming.ask((channel) => channel.assertQueue(name, { durable: true, arguments: settings })),
    );
    this.#note(
      name,
      difference &&
        `${name} was not declared by this Fairlead (${difference}). It is used as it is, so what it expires or a consumer rejects may miss the ledger. Let it drain and delete it; it will be declared again`,
    );
    if (exchange === undefined) return;
    const other = await differenceOf(
      consuming.ask((channel) => channel.assertExchange(exchange, "fanout", { alternateExchange })),
    );
    // Bound with # and no arguments, a topic or headers exchange passes everything on too.
    const unfit = /'type'.*current is '(?!topic|headers)|'durable'|'internal'/.test(other);
    this.#note(
      exchange,
      unfit ? `${exchange} may not pass every publish on (${other}); delete it, and it will be declared again` : "",
    );
    await consuming.ask((channel) => channel.bindQueue(name, exchange, "#"));
  }

  #note(name: string, problem: string): void {
    if (problem !== "" && problem !== this.#problems.get(name)) this.log.error(problem);
    if (problem === "") this.#problems.delete(name);
    else this.#problems.set(name, problem);
  }
}

/** How what exists differs from what was declared, in RabbitMQ's words; empty if it does not. */
async function differenceOf(declaration: Promise<unknown>): Promise<string> {
  try {
    await declaration;
    return "";
  } catch (error) {
    const [, difference] = /(inequivalent arg .*?)"?$/.exec(messageOf(error)) ?? [];
    if (replyCode(error) !== 406 || difference === undefined) throw error;
    return difference;
  }
}
