import { useEffect, useRef, useState } from "preact/hooks";
import { messageOf } from "../../lib/errors.ts";
import { type LastLoad, restMs } from "../model/pace.ts";
import { Api } from "./api.ts";
import { Cell } from "./cell.ts";

const TICK_MS = 500;
const RETRY_MS = 5000;

/** While false, views load only when the operator opens or changes them. */
export const live = new Cell(true);

let touchedAtMs = performance.now();
for (const event of ["pointermove", "pointerdown", "keydown", "wheel", "focus"]) {
  addEventListener(event, () => (touchedAtMs = performance.now()), { passive: true });
}

export interface Query<T> {
  /** The last answer, which stays through a failure to get a newer one. */
  data?: T;
  loadedAtMs?: number;
  error?: string;
  reload(): void;
}

/** Loads whenever `key` changes, and then at most every `everyMs`, if given. Nothing is loaded in a hidden tab. */
export function useQuery<T>(key: string, load: (api: Api) => Promise<T>, everyMs?: number): Query<T> {
  const [state, setState] = useState<Omit<Query<T>, "reload"> & { key: string }>({ key });
  const [round, setRound] = useState(0);
  const latest = useRef({ load, everyMs });
  latest.current = { load, everyMs };

  useEffect(() => {
    const stop = new AbortController();
    let last: (LastLoad & { endedAtMs: number; failed: boolean }) | undefined;
    const run = async (): Promise<void> => {
      last = undefined;
      const api = new Api(stop.signal);
      const startedAtMs = performance.now();
      const outcome = await latest.current.load(api).then(
        (data) => ({ data, loadedAtMs: Date.now(), error: undefined }),
        (error) => ({ error: messageOf(error) }),
      );
      if (stop.signal.aborted) return;
      setState((before) => ({ ...(before.key === key ? before : { key }), ...outcome }));
      const endedAtMs = performance.now();
      last = { bytes: api.receivedBytes, tookMs: endedAtMs - startedAtMs, endedAtMs, failed: !("data" in outcome) };
    };
    const timer = setInterval(() => {
      const wantedMs = last?.failed ? RETRY_MS : latest.current.everyMs;
      if (last === undefined || wantedMs === undefined || document.hidden || !live.value) return;
      const nowMs = performance.now();
      if (nowMs - last.endedAtMs >= restMs(wantedMs, last, nowMs - touchedAtMs)) void run();
    }, TICK_MS);
    void run();
    return () => {
      stop.abort();
      clearInterval(timer);
    };
  }, [key, round]);

  return { ...(state.key === key ? state : {}), reload: () => setRound((count) => count + 1) };
}

export interface Action {
  busy: boolean;
  error: string | undefined;
  run(work: (api: Api) => Promise<void>): void;
}

/** Something that the operator starts. It runs one at a time, and stops when its component goes. */
export function useAction(): Action {
  const [state, setState] = useState<{ busy: boolean; error?: string }>({ busy: false });
  const running = useRef<AbortController | undefined>(undefined);
  useEffect(() => () => running.current?.abort(), []);
  const run = async (work: (api: Api) => Promise<void>): Promise<void> => {
    if (running.current !== undefined) return;
    running.current = new AbortController();
    setState({ busy: true });
    const error = await work(new Api(running.current.signal)).then(() => undefined, messageOf);
    running.current = undefined;
    setState({ busy: false, error });
  };
  return { busy: state.busy, error: state.error, run: (work) => void run(work) };
}

/** `value`, once it has stopped changing. */
export function useSettled<T>(value: T, ms: number): T {
  const [settled, setSettled] = useState(value);
  useEffect(() => {
    const timer = setTimeout(() => setSettled(value), ms);
    return () => clearTimeout(timer);
  }, [value, ms]);
  return settled;
}
