import { systemClock } from "../lib/clock.ts";
import { FairleadError } from "../lib/errors.ts";
import { formatDuration } from "../lib/units.ts";

/** Rejects if `work` takes over `timeoutMs`, and tells it so through `abort`, since nothing can stop it. */
export function within<T>(
  timeoutMs: number | undefined,
  what: string,
  abort: (reason: Error) => void,
  work: () => T | Promise<T>,
): T | Promise<T> {
  if (timeoutMs === undefined) return work();
  return new Promise((resolve, reject) => {
    const cancel = systemClock.after(timeoutMs, () => {
      const error = new FairleadError("DEADLINE_EXCEEDED", `${what} took over ${formatDuration(timeoutMs)}`);
      reject(error);
      abort(error);
    });
    (async () => work())().then(resolve, reject).finally(cancel);
  });
}
