import { expect, it } from "vitest";
import { formatBytes, formatDuration, parseBytes, parseCount, parseDuration } from "./units.ts";

it("reads durations as milliseconds", () => {
  const texts = ["0", "500ms", "1.5s", "5m", " 2 H ", "365d"];
  expect(texts.map((text) => parseDuration(text, "--ttl"))).toEqual([0, 500, 1500, 3e5, 7.2e6, 31_536e6]);
});

it("reads sizes in decimal and binary units", () => {
  const texts = ["512", "1kB", "1KiB", "1.5mb", "16MiB", "8GiB"];
  expect(texts.map((text) => parseBytes(text, "--quota"))).toEqual([512, 1000, 1024, 1.5e6, 2 ** 24, 2 ** 33]);
});

it.each(["", "-1s", "1,5s", "1e3", "s", "1h30m", "1constructor", `${"9".repeat(30)}d`])("refuses %j", (text) => {
  expect(() => parseDuration(text, "--ttl")).toThrow(/^--ttl: .* is not a duration/);
  expect(() => parseBytes(text, "--quota")).toThrow(/^--quota: .* is not a size/);
  expect(() => parseCount(text, "--count")).toThrow(/^--count: .* is not a whole number/);
});

it("does not guess the unit of a duration", () => {
  expect(() => parseDuration("30", "--ttl")).toThrow("30s");
});

it("keeps a count in its range", () => {
  expect(parseCount("100", "--n", 1, 100)).toBe(100);
  for (const text of ["0", "101", "1.5"]) expect(() => parseCount(text, "--n", 1, 100)).toThrow("from 1 to 100");
});

it("writes sizes and durations in the largest unit that fits", () => {
  expect([0, 1023, 1536, 2 ** 24, -2048].map(formatBytes)).toEqual(["0 B", "1023 B", "1.5 KiB", "16 MiB", "-2 KiB"]);
  expect([0, 999, 90_000, 864e5].map(formatDuration)).toEqual(["0 ms", "999 ms", "1.5 min", "1 d"]);
});
