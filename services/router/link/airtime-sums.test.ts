import { expect, it, onTestFinished } from "vitest";
import { openDatabase } from "../../../lib/sqlite/database.ts";
import { MIGRATIONS } from "../store/schema.ts";
import { sumAirtime } from "./airtime-sums.ts";

/** Each row is a day, a link, an adapter and wire bytes, for one message ten times that size. */
async function summed(rows, query = {}) {
  const db = openDatabase(":memory:", MIGRATIONS);
  onTestFinished(() => void db.close());
  const insert = db.prepare("INSERT INTO airtime VALUES (?, ?, ?, 1, ?, ?)");
  for (const row of rows) insert.run(...row, 10 * row[3]);
  const sums = await sumAirtime(db, { fromDay: "", toDay: "", link: "", ...query });
  const brief = (by) => sums[by].map((sum) => [sum[by], sum.messages, sum.wire, sum.raw]);
  return { link: brief("link"), adapter: brief("adapter"), day: brief("day") };
}

const ROWS = [
  ["2026-03-01", "vessel:1", "sensors", 1],
  ["2026-03-02", "vessel:1", "sensors", 2],
  ["2026-03-02", "vessel:2", "sensors", 4],
  ["2026-03-05", "vessel:2", "", 8],
];

it("adds up by link, adapter and day, heaviest first", async () => {
  expect(await summed(ROWS)).toEqual({
    link: [
      ["vessel:2", 2, 12, 120],
      ["vessel:1", 2, 3, 30],
    ],
    adapter: [
      ["", 1, 8, 80],
      ["sensors", 3, 7, 70],
    ],
    day: [
      ["2026-03-05", 1, 8, 80],
      ["2026-03-02", 2, 6, 60],
      ["2026-03-01", 1, 1, 10],
    ],
  });
});

it("keeps to the days and the link asked for", async () => {
  expect((await summed(ROWS, { fromDay: "2026-03-02", toDay: "2026-03-02" })).day).toEqual([["2026-03-02", 2, 6, 60]]);
  expect((await summed(ROWS, { link: "vessel:1" })).adapter).toEqual([["sensors", 2, 3, 30]]);
  expect(await summed(ROWS, { fromDay: "2026-03-06" })).toEqual({ link: [], adapter: [], day: [] });
});

it("names a bounded number of adapters, and loses no byte", async () => {
  const { adapter } = await summed(
    Array.from({ length: 1200 }, (_, index) => ["2026-03-01", "vessel:1", `a${index}`, 1]),
  );
  expect(adapter).toHaveLength(1001);
  expect(adapter[0]).toEqual(["(others)", 200, 200, 2000]);
});
