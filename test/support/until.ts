import { sleep } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";

export interface UntilOptions {
  timeoutMs?: number;
  everyMs?: number;
  /** What is awaited, for the failure's message; by default the condition's source. */
  what?: string;
}

/** Waits for `condition` to give something truthy, and returns that. One that throws counts as "not yet". */
export async function until<T>(
  condition: () => T | Promise<T>,
  { timeoutMs = 45_000, everyMs = 25, what = String(condition) }: UntilOptions = {},
): Promise<Exclude<NonNullable<T>, false>> {
  const endMs = performance.now() + timeoutMs;
  for (; ; await sleep(everyMs)) {
    let last: string;
    try {
      const value = await condition();
      if (value) return value as Exclude<NonNullable<T>, false>;
      last = `gave ${value}`;
    } catch (error) {
      last = `threw: ${messageOf(error)}`;
    }
    if (performance.now() > endMs) throw new Error(`waited ${timeoutMs} ms for ${what}; it last ${last}`);
  }
}
