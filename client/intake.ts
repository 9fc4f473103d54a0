import { backoffMs, LOCAL_BACKOFF } from "../lib/backoff.ts";
import { sleep } from "../lib/clock.ts";
import { FairleadError, messageOf } from "../lib/errors.ts";
import { isOutage } from "../lib/grpc/client.ts";
import { Signal } from "../lib/signal.ts";
import { closedError } from "./errors.ts";
import { type Delivery, Settler } from "./settler.ts";
import type { Connection, ReceiveOptions } from "./transports/transport.ts";

/** A refusal, such as an unregistered adapter, lasts until someone mends it. */
const REFUSED_BACKOFF = { firstMs: 200, maxMs: 5000 };
/** A restart of the Router is not worth a report. */
const QUIET_MS = 3000;

/** Keeps one consumer open, through outages and refusals, until it is closed. */
export class Intake {
  /** Why it is not open, once it has tried. */
  failure: unknown;
  #settler: Settler | undefined;
  readonly #closing = new AbortController();
  readonly #changed = new Signal();
  readonly #retryNow = new Signal();
  #attempt = new AbortController();

  constructor(
    private readonly connection: Connection,
    private readonly options: ReceiveOptions,
    private readonly deliver: (delivery: Delivery) => void,
    private readonly report: (error: Error) => void,
  ) {
    void this.#run();
  }

  get isOpen(): boolean {
    return this.#settler !== undefined;
  }

  /** Waits through outages until it is open or `signal` aborts. Throws if the site refuses it. */
  async opened(signal: AbortSignal): Promise<void> {
    // What the site refused some time ago may have been mended.
    if (!isOutage(this.failure)) this.#retryNow.notify();
    while (!this.isOpen && !signal.aborted) {
      if (this.#closing.signal.aborted) throw closedError();
      await this.#changed.wait(signal);
      if (this.failure !== undefined && !isOutage(this.failure)) throw this.failure;
    }
  }

  /** Sends the outcomes given so far. Whatever has none goes back to the inbox. */
  async close(): Promise<void> {
    this.#closing.abort();
    this.#changed.notify();
    await this.#settler?.flushed();
    this.#attempt.abort();
  }

  async #run(): Promise<void> {
    const { signal } = this.#closing;
    let failures = 0;
    let failingSinceMs = 0;
    let reported = "";
    while (!signal.aborted) {
      const startedMs = performance.now();
      let wasOpen = false;
      const error = await this.#consume(() => {
        wasOpen = true;
      });
      if (signal.aborted) return;
      if (wasOpen && performance.now() - startedMs > LOCAL_BACKOFF.maxMs) [failures, reported] = [0, ""];
      if (failures++ === 0) failingSinceMs = performance.now();
      this.failure = error;
      this.#changed.notify();
      const outage = isOutage(error);
      const { code, reason } = error instanceof FairleadError ? error : { code: "UNKNOWN" as const, reason: "" };
      if (reported !== code && (!outage || performance.now() - failingSinceMs >= QUIET_MS)) {
        reported = code;
        const problem = `cannot read the ${this.options.inbox} inbox, and will keep trying: ${messageOf(error)}`;
        this.report(new FairleadError(code, problem, { reason, cause: error }));
      }
      if (outage) await sleep(backoffMs(failures, LOCAL_BACKOFF), signal);
      else await this.#retryNow.wait(signal, backoffMs(failures, REFUSED_BACKOFF));
    }
  }

  /** Runs one session, and gives what ended it. */
  async #consume(onOpen: () => void): Promise<unknown> {
    const attempt = new AbortController();
    this.#attempt = attempt;
    let renewal: NodeJS.Timeout | undefined;
    let settleFailure: unknown;
    try {
      const session = await this.connection.receive(this.options, attempt.signal);
      // Outcomes that were lost would hold their messages until the leases lapse. Ending the session frees them now.
      const settler = new Settler(session, this.options.prefetch, (error) => {
        settleFailure = error;
        attempt.abort();
      });
      renewal = setInterval(() => settler.renew(), this.options.leaseMs / 3);
      this.#settler = settler;
      this.failure = undefined;
      this.#changed.notify();
      onOpen();
      for (;;) {
        const arrivals = await session.next();
        if (!this.#closing.signal.aborted) for (const arrival of arrivals) this.deliver(settler.take(arrival));
      }
    } catch (error) {
      return settleFailure ?? error;
    } finally {
      clearInterval(renewal);
      this.#settler?.end();
      this.#settler = undefined;
      attempt.abort();
    }
  }
}
