import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Broker } from "../../../lib/amqp/broker.ts";
import { HeadCache } from "../../../lib/message/head.ts";
import { type Parcel, priorityRank } from "../../../lib/message/parcel.ts";
import { linkQueue, type Queue } from "../../../lib/routing/queue.ts";
import type { Bridge } from "../bridge/bridge.ts";
import { KeptQueue } from "../bridge/kept-queue.ts";
import { Loan } from "./loan.ts";
import { unpack } from "./packet.ts";
import { levelOf, OUTBOX_LEVELS, outboxSpec } from "./queues.ts";

/** What waits in the cluster for one peer. The machine that has the peer's link borrows from it. */
export class Outbox {
  readonly queue: Queue;
  readonly #levels: { kept: KeptQueue; loan: Loan }[];
  #lending: AbortController | undefined;
  /** Each change of the loans waits for the one before. */
  #settled: Promise<unknown> = Promise.resolve();

  constructor(
    readonly peer: string,
    private readonly bridge: Bridge,
  ) {
    this.queue = linkQueue(peer);
    this.#levels = OUTBOX_LEVELS.map((level) => {
      const kept = new KeptQueue(outboxSpec(peer, level), bridge);
      return { kept, loan: new Loan(kept, this.queue, bridge) };
    });
  }

  get isLending(): boolean {
    return this.#lending !== undefined;
  }

  /** Messages that no machine has borrowed. */
  get ready(): number {
    return this.#levels.reduce((sum, { kept }) => sum + kept.backlog.ready, 0);
  }

  /** An estimate. */
  get readyBytes(): number {
    return this.#levels.reduce((sum, { kept }) => sum + kept.backlog.ready * kept.meanBytes, 0);
  }

  /** Messages that this machine has borrowed. */
  get held(): number {
    return this.#levels.reduce((sum, { loan }) => sum + loan.held, 0);
  }

  get oldestAgeMs(): number {
    const nowMs = this.bridge.site.clock.now();
    return Math.max(...this.#levels.map(({ kept, loan }) => kept.backlog.oldestAgeMs(loan.held, nowMs)));
  }

  queueFor({ head }: Parcel): KeptQueue {
    return this.#levels[OUTBOX_LEVELS.indexOf(levelOf(priorityRank(head.message)))]?.kept as KeptQueue;
  }

  startLending(broker: Broker): void {
    if (this.#lending !== undefined) return;
    this.#lending = new AbortController();
    const { signal } = this.#lending;
    this.#then(() => Promise.all(this.#levels.map(({ loan }) => loan.run(broker, signal))));
  }

  /** Resolves once RabbitMQ has everything back. */
  stopLending(): Promise<unknown> {
    this.#lending?.abort();
    this.#lending = undefined;
    return this.#settled;
  }

  /** The peer has linked to another machine, which sends it what this one had begun to. */
  yield(): void {
    if (!this.isLending) this.#then(() => Promise.all(this.#levels.map(({ loan }) => loan.recall())));
  }

  wake(): void {
    for (const { loan } of this.#levels) loan.wake();
  }

  /** Fails what waits as BAD_SITE, and deletes the queues. */
  async remove(): Promise<void> {
    const { site, deliveries } = this.bridge;
    const heads = new HeadCache();
    const detail = `${this.peer} was removed while the message waited for it; register it again, then replay`;
    await this.stopLending();
    this.yield();
    for (const { kept } of this.#levels) {
      await kept.remove((delivery) => ({
        parcel: unpack(delivery, heads, site.clock)?.parcel ?? deliveries.parcelOf(delivery),
        fault: { cause: Cause.BAD_SITE, detail },
        queue: this.queue,
      }));
    }
  }

  /** Undoes a removal that did not finish. */
  keep(): void {
    for (const { kept } of this.#levels) kept.keep();
  }

  #then(change: () => Promise<unknown>): void {
    // The store logs why it cannot be written, and a copy that stays is at worst sent twice.
    this.#settled = this.#settled.then(change).catch(() => {});
  }
}
