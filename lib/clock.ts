export type Cancel = () => void;

/** Time, passed in so that days offline take milliseconds to test. */
export interface Clock {
  /** Milliseconds that never step or run backward. Every deadline and age is measured on it. */
  now(): number;
  /** The time of day in milliseconds since 1970, which may be wrong. Only for showing to people. */
  wall(): number;
  /** Runs `action` once after `ms`, however long that is. Zero means once pending I/O has been read. */
  after(ms: number, action: () => void): Cancel;
}

/** Node fires a longer timer after one millisecond. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => performance.now(),
  wall: () => Date.now(),
  after(ms, action) {
    if (ms <= 0) {
      const immediate = setImmediate(action);
      return () => clearImmediate(immediate);
    }
    let timer: NodeJS.Timeout;
    const arm = (leftMs: number): void => {
      timer =
        leftMs > LONGEST_TIMER_MS
          ? setTimeout(() => arm(leftMs - LONGEST_TIMER_MS), LONGEST_TIMER_MS)
          : setTimeout(action, Math.ceil(leftMs));
    };
    arm(ms);
    return () => clearTimeout(timer);
  },
};

export function every(clock: Clock, ms: number, action: () => void): Cancel {
  const tick = (): void => {
    cancel = clock.after(ms, tick);
    action();
  };
  let cancel = clock.after(ms, tick);
  return () => cancel();
}

/** Waits `ms`, or until `signal` aborts. It never rejects. */
export function sleep(ms: number, signal?: AbortSignal, clock: Clock = systemClock): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const done = (): void => {
      cancel();
      signal?.removeEventListener("abort", done);
      resolve();
    };
    const cancel = clock.after(ms, done);
    signal?.addEventListener("abort", done);
  });
}

/** One timer that is moved to whichever deadline is soonest. */
export class Alarm {
  #atMs = Number.POSITIVE_INFINITY;
  #cancel: Cancel | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly ring: () => void,
  ) {}

  /** Rings no later than `atMs`. */
  setBy(atMs: number): void {
    if (atMs >= this.#atMs) return;
    this.clear();
    this.#atMs = atMs;
    this.#cancel = this.clock.after(atMs - this.clock.now(), () => {
      this.clear();
      this.ring();
    });
  }

  clear(): void {
    this.#cancel?.();
    this.#cancel = undefined;
    this.#atMs = Number.POSITIVE_INFINITY;
  }
}
