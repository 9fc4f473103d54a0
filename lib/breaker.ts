import CircuitBreaker from "opossum";
import { FairleadError, messageOf } from "./errors.ts";

export interface BreakerState {
  name: string;
  open: boolean;
  reason: string;
}

export interface BreakerOptions {
  /** True for an error that proves the upstream alive, such as its refusal of a bad request. */
  provesAlive?: (error: unknown) => boolean;
  onChange?: (state: BreakerState) => void;
}

type Action = () => Promise<unknown>;

/**
 * Stops calls to an upstream that keeps failing, and lets a probe through twice a second. It has no timeout, since
 * opossum's leaves the work running: every action must end by a deadline of its own.
 */
export class Breaker {
  readonly #circuit: CircuitBreaker<[Action], unknown>;
  #reason = "";
  #wasOpen = false;

  constructor(
    readonly name: string,
    { provesAlive, onChange }: BreakerOptions = {},
  ) {
    this.#circuit = new CircuitBreaker(async (action: Action) => action(), {
      name,
      timeout: false,
      volumeThreshold: 3,
      errorThresholdPercentage: 50,
      rollingCountTimeout: 60_000,
      resetTimeout: 500,
      rollingPercentilesEnabled: false,
      enableSnapshots: false,
      errorFilter: provesAlive,
    });
    // After a busy minute a share of failures would take as long to build up, so a short run of them opens it too.
    let failuresInRow = 0;
    this.#circuit.on("failure", (error) => {
      this.#reason = messageOf(error);
      if (++failuresInRow >= 3) this.#circuit.open();
    });
    this.#circuit.on("success", () => {
      failuresInRow = 0;
    });
    const changed = (): void => {
      if (this.#wasOpen === this.state.open) return;
      this.#wasOpen = this.state.open;
      onChange?.(this.state);
    };
    this.#circuit.on("open", changed).on("close", changed);
  }

  get state(): BreakerState {
    const open = !this.#circuit.closed && !this.#circuit.isShutdown;
    return { name: this.name, open, reason: open ? this.#reason : "" };
  }

  /** Runs `action`, or while the breaker is open rejects with UNAVAILABLE and the failure that opened it. */
  async run<T>(action: () => Promise<T>): Promise<T> {
    try {
      return (await this.#circuit.fire(action)) as T;
    } catch (error) {
      if (!(error instanceof Error) || !CircuitBreaker.isOurError(error)) throw error;
      throw new FairleadError("UNAVAILABLE", this.#reason || `the connection to ${this.name} is closed`, {
        reason: "BREAKER_OPEN",
        retryAfterMs: 500,
      });
    }
  }

  /** Notes the outcome of a try that was made on a schedule of its own, such as the dial of a link. */
  record(failure: Error | undefined): void {
    if (failure === undefined) this.#circuit.close();
    else this.#reason = failure.message;
    this.run(() => (failure === undefined ? Promise.resolve() : Promise.reject(failure))).catch(() => {});
  }

  close(): void {
    this.#circuit.shutdown();
  }
}
