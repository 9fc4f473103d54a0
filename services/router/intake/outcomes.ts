import { type CodeName, FairleadError } from "../../../lib/errors.ts";

/** The id of a message that is stored. */
export interface Accepted {
  readonly origin: string;
  readonly serial: number;
  /** It was stored by an earlier publish with the same idempotency key. */
  readonly duplicate?: boolean;
}

export type Outcome = Accepted | FairleadError;

type Refused = Pick<FairleadError, "message" | "reason" | "field" | "retryAfterMs"> & { code: CodeName };
type Run = { count: number } & ({ origin: string; serial: number } | Refused);

/** Outcomes as runs, so that the receipt of a large batch is as small as that of one message. */
export function packOutcomes(outcomes: Outcome[]): Run[] {
  const runs: Run[] = [];
  for (const outcome of outcomes) {
    const run = runs.at(-1);
    if (outcome instanceof FairleadError) {
      const { code, message, reason, field, retryAfterMs } = outcome;
      if (run !== undefined && "code" in run && run.message === message) run.count++;
      else runs.push({ count: 1, code, message, reason, field, retryAfterMs });
    } else if (run && "origin" in run && run.origin === outcome.origin && run.serial + run.count === outcome.serial) {
      run.count++;
    } else runs.push({ count: 1, origin: outcome.origin, serial: outcome.serial });
  }
  return runs;
}

export function unpackOutcomes(runs: unknown[]): Outcome[] {
  return (runs as Run[]).flatMap((run): Outcome[] => {
    if ("code" in run) return new Array(run.count).fill(new FairleadError(run.code, run.message, run));
    const { origin, serial, count } = run;
    return Array.from({ length: count }, (_, index) => ({ origin, serial: serial + index, duplicate: true }));
  });
}
