import type { Row } from "./row.ts";

export { column, median, quantile, type Row, ratios, row } from "./row.ts";

/** What a case is run with. */
export interface Bench {
  /** The bodies to send: the non-empty lines of `--file`, or generated telemetry. */
  readonly lines: readonly Buffer[];
  /** How often to take each measurement. */
  readonly runs: number;
  /** Takes a measurement `runs` times, one after another. */
  repeat<T>(measure: (run: number) => Promise<T>): Promise<T[]>;
  /** Runs work that loads the processor, such as starting sites, while no case beside this one runs any. */
  inTurn<T>(work: () => Promise<T>): Promise<T>;
  /** Shows progress. */
  log(text: string): void;
  /** Records that a part was left out, such as a peer that is not installed. */
  skip(reason: string): void;
}

/**
 * The default export of a file in bench/cases. It runs in a process of its own, and fails by throwing, which it must
 * do unless everything that it sent arrived. Rows yielded before a failure are kept.
 */
export interface Case {
  title: string;
  /** It runs when no case is named. */
  headline?: true;
  /** It mostly waits on a slow link, so it runs beside the others that do. */
  waits?: true;
  /** It is slow and steady, so it takes no more runs than this. */
  mostRuns?: number;
  /** How long one run may take before the case is ended as failed; 5 minutes by default. */
  limitMs?: number;
  run(bench: Bench): Promise<Row[]> | AsyncIterable<Row>;
}

export function defineCase(definition: Case): Case {
  return definition;
}
