export interface BackoffRange {
  firstMs: number;
  maxMs: number;
}

/** Within a site, so that a process or broker is in use again within two seconds of its return. */
export const LOCAL_BACKOFF: BackoffRange = { firstMs: 50, maxMs: 500 };

/** The wait after `failures` failures in a row: it doubles up to the most, less up to half in jitter. */
export function backoffMs(failures: number, range: BackoffRange, random: () => number = Math.random): number {
  return Math.min(range.maxMs, range.firstMs * 2 ** Math.min(failures - 1, 30)) * (1 - random() / 2);
}
