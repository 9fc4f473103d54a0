import { type Clock, systemClock } from "./clock.ts";

/** Lets loops wait for "something changed" without polling. */
export class Signal {
  readonly #waiters = new Set<() => void>();

  /** Resolves at the next `notify`, when `abort` fires, or after `timeoutMs`. It never rejects. */
  wait(abort?: AbortSignal, timeoutMs?: number, clock: Clock = systemClock): Promise<void> {
    return new Promise((resolve) => {
      if (abort?.aborted) return resolve();
      const done = (): void => {
        this.#waiters.delete(done);
        abort?.removeEventListener("abort", done);
        cancel?.();
        resolve();
      };
      const cancel = timeoutMs === undefined ? undefined : clock.after(timeoutMs, done);
      abort?.addEventListener("abort", done);
      this.#waiters.add(done);
    });
  }

  notify(): void {
    for (const done of this.#waiters) done();
  }
}
