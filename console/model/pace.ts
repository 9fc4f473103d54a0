/** What one view may spend on staying fresh. */
const BUDGET_BYTES_PER_SECOND = 4000;
/** A view waits this many times as long as its last load took, so that a slow link stays free for messages. */
const REST_FACTOR = 5;
const UNATTENDED_AFTER_MS = 5 * 60_000;
const UNATTENDED_REST_MS = 30_000;
const LONGEST_REST_MS = 120_000;

export interface LastLoad {
  bytes: number;
  tookMs: number;
}

/** How long a view waits before it loads again. `idleMs` is the time since the operator last touched the page. */
export function restMs(wantedMs: number, last: LastLoad, idleMs: number): number {
  const affordableMs = Math.max((1000 * last.bytes) / BUDGET_BYTES_PER_SECOND, REST_FACTOR * last.tookMs);
  const unattendedMs = idleMs >= UNATTENDED_AFTER_MS ? UNATTENDED_REST_MS : 0;
  return Math.max(wantedMs, unattendedMs, Math.min(affordableMs, LONGEST_REST_MS));
}
