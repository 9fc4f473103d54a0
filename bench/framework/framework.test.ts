import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, it } from "vitest";
import { figures } from "../report/figures.ts";
import { fill } from "../report/page.ts";
import { peerWins } from "../report/peers.ts";
import { Arrivals, jobOf } from "../support/job.ts";
import { readInput } from "./input.ts";
import { conditionsNow, mergeResults, readResults } from "./results.ts";
import { cells, ratios, row, verdict } from "./row.ts";
import { Runner } from "./runner.ts";

const folder = mkdtempSync(join(tmpdir(), "fairlead-test-"));
afterAll(() => rmSync(folder, { recursive: true }));
const resultOf = (rows, failure?) => ({
  title: "T",
  rows,
  skipped: [],
  failure,
  seconds: 1,
  conditions: conditionsNow("input", {}),
});

it("judges a target by the median, at its very edge", () => {
  const targets = [{ atMost: 5 }, { below: 5 }, { atLeast: 5 }, { above: 5 }, undefined];
  expect(targets.map((target) => verdict(row("x", "s", [100, 1, 5], target)))).toEqual([
    "met",
    "MISSED",
    "met",
    "MISSED",
    "",
  ]);
  expect(cells(row("x", "s", [1000, 2001], { atMost: 9 }))).toEqual([
    "x",
    "1,501 s",
    "1,000 to 2,001 (2)",
    "≤ 9",
    "MISSED",
  ]);
  expect(ratios([10, 30], [5, 10])).toEqual([2, 3]);
  expect(() => row("x", "s", Number.NaN)).toThrow(/not measured/);
});

it("refuses an arrival that is changed, out of order or one too many", () => {
  const [a, b] = [Buffer.from("a"), Buffer.from("b")];
  const arrivals = new Arrivals(jobOf([a, b], 3));
  arrivals.take(a);
  expect(() => arrivals.take(a)).toThrow(/arrival 2 of 3/);
  arrivals.take(b);
  expect(arrivals.complete).toBe(false);
  arrivals.take(a);
  expect(arrivals.complete).toBe(true);
  expect(() => arrivals.take(b)).toThrow(/after all 3/);
});

it("reads any bytes as lines, and refuses a file with none", () => {
  const file = join(folder, "lines");
  writeFileSync(file, Buffer.from("a\r\n\n\xff", "latin1"));
  expect(readInput(file).lines).toEqual([Buffer.from("a"), Buffer.from([255])]);
  writeFileSync(file, "\n");
  expect(() => readInput(file)).toThrow(/no lines/);
});

it("merges a rerun into the results, and leaves any other file alone", () => {
  const file = join(folder, "results.json");
  mergeResults(file, { a: resultOf([row("x", "s", 1)]), b: resultOf([row("y", "s", 2)]) });
  mergeResults(file, { b: resultOf([row("y", "s", 3)]) });
  expect(Object.values(readResults(file)).map(({ rows }) => rows[0].samples)).toEqual([[1], [3]]);
  for (const text of ['{"name":"other"}', "[]", "7", '{"a":{"rows":[{}]}}']) {
    writeFileSync(file, text);
    expect(() => mergeResults(file, {})).toThrow(/benchmark results/);
    expect(readFileSync(file, "utf8")).toBe(text);
  }
});

it("lists every miss and failure at the head of the page", () => {
  const page = figures({ a: resultOf([row("x", "s", 1, { atMost: 2 }), row("y", "s", 3, { atMost: 2 })], "lost one") });
  expect(page).toContain("1 of 2 targets are met.\n\n- Missed in [a](#a): y\n- [a](#a) did not finish.");
});

it("lists each figure in which a peer is ahead, whichever way is better", () => {
  const rates = { Fairlead: 5, "Fairlead, TLS": 9, NATS: 6, Shovel: 4, "NATS ÷ Fairlead": 7 };
  const rows = ["msg/s", "MB"].flatMap((unit) =>
    Object.entries(rates).map(([name, value]) => row(`In ${unit}: ${name}`, unit, value)),
  );
  expect(
    peerWins({ lan: resultOf(rows) })
      .split("\n")
      .slice(2),
  ).toEqual([
    "| [lan](#lan) | In msg/s | NATS | 6 msg/s | 5 msg/s |",
    "| [lan](#lan) | In MB | Shovel | 4 MB | 5 MB |",
  ]);
});

it("rewrites a page's figures and keeps its prose", () => {
  expect(fill("a\n<!-- x -->\nold\n<!-- /x -->\nb", "x", "$& new")).toBe("a\n<!-- x -->\n$& new\n<!-- /x -->\nb");
  expect(() => fill("a", "x", "")).toThrow(/no place for x/);
});

it("records a case that fails or outlasts its limit, and goes on", async () => {
  const runner = new Runner({ runs: 1 });
  expect((await runner.run("absent", { title: "" })).failure).toMatch(/Cannot find module/);
  expect((await runner.run("topics", { title: "", limitMs: 1 })).failure).toBe("not done after 1 ms");
});
