import { backoffMs } from "../lib/backoff.ts";
import { sleep } from "../lib/clock.ts";
import { FairleadError, invalid, messageOf, quote } from "../lib/errors.ts";
import { checkNames, checkText, wholeNumber } from "./options.ts";
import type { Store } from "./store.ts";
import { within } from "./within.ts";

export interface SagaStore extends Store {
  /** For `resume`. Keys of other sagas, and of ended runs, are passed over. */
  keys(): Iterable<string> | AsyncIterable<string> | Promise<Iterable<string>>;
}

export interface StepContext {
  /** The run's id. */
  readonly id: string;
  /** The same each time this action of this run is tried, so it serves as an idempotency key. */
  readonly key: string;
  /** Aborts when the step's time is up. */
  readonly signal: AbortSignal;
}

/** A crash may repeat either action. Both may change `data`, which is stored as JSON after each. */
export interface SagaStep<Data> {
  name: string;
  run(data: Data, context: StepContext): unknown;
  /** Undoes `run`. It is called for the step that failed too, which may have done all, part or none of its work. */
  compensate?(data: Data, context: StepContext): unknown;
  /** For each action. Default: no limit. */
  timeoutMs?: number;
}

export type SagaResult<Data> =
  { status: "done"; data: Data } | { status: "compensated"; data: Data; failure: { step: string; message: string } };

export interface Saga<Data> {
  /**
   * Takes a run to its end: from the start, or from where the store says it stopped. Rejects if a compensation
   * keeps failing or the store does; the run can then be resumed.
   */
  run(id: string, data: Data): Promise<SagaResult<Data>>;
  /** Takes every unfinished run in the store to its end. Call it at start-up, in one process. */
  resume(): Promise<Map<string, SagaResult<Data>>>;
}

/** As stored. `step` is the next to run or to compensate. */
type State<Data> =
  | { status: "running"; step: string; data: Data }
  | { status: "compensating"; step: string; data: Data; failure: { step: string; message: string } }
  | SagaResult<Data>;

const COMPENSATION_ATTEMPTS = 5;
const COMPENSATION_BACKOFF = { firstMs: 100, maxMs: 5000 };

/** Runs steps in order and, if one fails, their compensations in reverse. */
export function saga<Data>(name: string, options: { store: SagaStore; steps: SagaStep<Data>[] }): Saga<Data> {
  checkNames(options, ["store", "steps"]);
  const { store, steps } = options;
  if (!/^[^/]+$/.test(checkText("name", name))) throw invalid("name", "give a name without a slash");
  if (typeof store?.set !== "function") throw invalid("store", "give an object with get, set and keys, such as a Map");
  checkSteps(steps);
  const running = new Map<string, Promise<SagaResult<Data>>>();

  const load = async (id: string): Promise<State<Data> | undefined> => {
    const stored = await store.get(`${name}/${id}`);
    return typeof stored === "string" ? JSON.parse(stored) : undefined;
  };

  /** Gives the state as a restart would find it, so that steps see the same data with a crash and without. */
  const save = async (id: string, state: State<Data>): Promise<State<Data>> => {
    const stored = JSON.stringify(state);
    await store.set(`${name}/${id}`, stored);
    return JSON.parse(stored);
  };

  const act = async (id: string, step: SagaStep<Data>, action: "run" | "compensate", data: Data): Promise<void> => {
    const stop = new AbortController();
    const context = { id, key: `${name}/${id}/${step.name}/${action}`, signal: stop.signal };
    await within(
      step.timeoutMs,
      "it",
      (reason) => stop.abort(reason),
      () => step[action]?.(data, context),
    );
  };

  const compensate = async (id: string, step: SagaStep<Data>, data: Data): Promise<void> => {
    for (let attempt = 1; ; attempt++) {
      try {
        return await act(id, step, "compensate", data);
      } catch (error) {
        if (attempt < COMPENSATION_ATTEMPTS) {
          await sleep(backoffMs(attempt, COMPENSATION_BACKOFF));
          continue;
        }
        const problem = `${name} ${quote(id)} cannot undo ${quote(step.name)}, so resume it later: ${messageOf(error)}`;
        throw new FairleadError("ABORTED", problem, { reason: "COMPENSATION_FAILED", cause: error });
      }
    }
  };

  const advance = async (id: string, state: Extract<State<Data>, { step: string }>): Promise<State<Data>> => {
    const { data } = state;
    const index = steps.findIndex((each) => each.name === state.step);
    const [previous, step, next] = [steps[index - 1], steps[index], steps[index + 1]];
    if (step === undefined) {
      const problem = `${name} ${quote(id)} stopped at the step ${quote(state.step)}, which the saga no longer has`;
      throw new FairleadError("FAILED_PRECONDITION", problem);
    }
    if (state.status === "compensating") {
      await compensate(id, step, data);
      return previous ? { ...state, step: previous.name } : { status: "compensated", data, failure: state.failure };
    }
    try {
      await act(id, step, "run", data);
      return next ? { ...state, step: next.name } : { status: "done", data };
    } catch (error) {
      return { ...state, status: "compensating", failure: { step: step.name, message: messageOf(error) } };
    }
  };

  const finish = async (id: string, data: Data): Promise<SagaResult<Data>> => {
    const first = (steps[0] as SagaStep<Data>).name;
    let state = (await load(id)) ?? (await save(id, { status: "running", step: first, data }));
    while ("step" in state) state = await save(id, await advance(id, state));
    return state;
  };

  const run = async (id: string, data: Data): Promise<SagaResult<Data>> => {
    const result = running.get(checkText("id", id)) ?? finish(id, data).finally(() => running.delete(id));
    running.set(id, result);
    return result;
  };

  const resume = async (): Promise<Map<string, SagaResult<Data>>> => {
    const ids: string[] = [];
    for await (const key of await store.keys()) if (key.startsWith(`${name}/`)) ids.push(key.slice(name.length + 1));
    const results = new Map<string, SagaResult<Data>>();
    const errors: unknown[] = [];
    const runs: Promise<unknown>[] = [];
    for (const id of ids) {
      const state = await load(id).catch((error) => void errors.push(error));
      if (state === undefined || !("step" in state)) continue;
      runs.push(
        run(id, state.data).then(
          (result) => results.set(id, result),
          (error) => errors.push(error),
        ),
      );
    }
    await Promise.all(runs);
    if (errors.length > 0) throw new AggregateError(errors, errors.slice(0, 10).map(messageOf).join("; "));
    return results;
  };

  return { run, resume };
}

function checkSteps<Data>(steps: SagaStep<Data>[]): void {
  if (!Array.isArray(steps) || steps.length === 0) throw invalid("steps", "give at least one step");
  for (const [index, step] of steps.entries()) {
    checkNames(step, ["name", "run", "compensate", "timeoutMs"]);
    wholeNumber("timeoutMs", step.timeoutMs, 1);
    if (typeof step.run !== "function") throw invalid("steps", `${quote(String(step.name))} has no run function`);
    if (steps.findIndex(({ name }) => name === checkText("steps.name", step.name)) < index)
      throw invalid("steps", `two are named ${quote(step.name)}; a stored run finds its place by the name`);
  }
}
