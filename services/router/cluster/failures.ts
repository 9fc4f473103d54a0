import type { Cancel } from "../../../lib/clock.ts";
import { FAILURES } from "../../../lib/routing/queue.ts";
import type { Bridge } from "../bridge/bridge.ts";
import { KeptQueue } from "../bridge/kept-queue.ts";
import { Loan } from "./loan.ts";
import { FAILURES_SPEC } from "./queues.ts";

/** A Feedback that runs asks more often than this. */
const PATIENCE_MS = 25_000;

/** The cluster's failures on their way to the ledger. A machine whose Feedback is down leaves them to the others. */
export class Failures {
  readonly kept: KeptQueue;
  readonly loan: Loan;
  #lending: AbortController | undefined;
  #running: Promise<void>;
  #cancelTimer: Cancel | undefined;

  /** Nothing is lent before `storeIsClear` resolves. */
  constructor(
    private readonly bridge: Bridge,
    storeIsClear: Promise<void>,
  ) {
    this.#running = storeIsClear;
    this.kept = new KeptQueue(FAILURES_SPEC, bridge);
    this.loan = new Loan(this.kept, FAILURES, bridge);
  }

  wanted(): void {
    const { site, brokers, stopping } = this.bridge;
    if (stopping.aborted) return;
    this.#cancelTimer?.();
    this.#cancelTimer = site.clock.after(PATIENCE_MS, () => void this.stopLending());
    if (this.#lending !== undefined) return;
    this.#lending = new AbortController();
    const { signal } = this.#lending;
    this.#running = this.#running.then(() => this.loan.run(brokers.consuming, signal));
  }

  /** Resolves once RabbitMQ has everything back. */
  stopLending(): Promise<void> {
    this.#cancelTimer?.();
    this.#lending?.abort();
    this.#lending = undefined;
    return this.#running;
  }
}
