import { expect, it } from "vitest";
import { restMs } from "./pace.ts";

it.each([
  ["a small answer on a fast link", { bytes: 900, tookMs: 20 }, 0, 2000],
  ["a large fleet", { bytes: 40_000, tookMs: 100 }, 0, 10_000],
  ["a slow link", { bytes: 900, tookMs: 2000 }, 0, 10_000],
  ["a page that nobody touches", { bytes: 900, tookMs: 20 }, 600_000, 30_000],
  ["a load that timed out", { bytes: 0, tookMs: 90_000 }, 0, 120_000],
])("rests as it should after %s", (_case, last, idleMs, expected) => {
  expect(restMs(2000, last, idleMs)).toBe(expected);
});
