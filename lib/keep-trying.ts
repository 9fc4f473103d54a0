import { backoffMs, LOCAL_BACKOFF } from "./backoff.ts";
import { sleep } from "./clock.ts";
import { messageOf } from "./errors.ts";
import type { Log } from "./log.ts";

/** At start-up the site's other processes may be a moment behind, which is not worth a warning. */
const QUIET_MS = 3000;

/**
 * Runs `work` again whenever it ends, until `signal` aborts, with a jittered backoff after each failure. `work` calls
 * `working` once it has got through. An outage is logged once, under `what`, and so is its end.
 */
export async function keepTrying(
  what: string,
  signal: AbortSignal,
  log: Log,
  work: (working: () => void) => Promise<void>,
): Promise<void> {
  let failures = 0;
  let failingSinceMs = 0;
  let warned = false;
  const working = (): void => {
    if (warned) log.info(`${what} works again`);
    failures = 0;
    warned = false;
  };
  while (!signal.aborted) {
    try {
      await work(working);
    } catch (error) {
      if (signal.aborted) return;
      if (failures++ === 0) failingSinceMs = performance.now();
      if (!warned && performance.now() - failingSinceMs >= QUIET_MS) {
        warned = true;
        log.warn(`${what} is failing, and will be tried until it works: ${messageOf(error)}`);
      }
      await sleep(backoffMs(failures, LOCAL_BACKOFF), signal);
    }
  }
}
