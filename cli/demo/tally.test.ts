import { expect, it } from "vitest";
import { Tally } from "./tally.ts";

it.each([
  ["abab", { delivered: 4, lost: 0, repeated: 0, inOrder: true }],
  ["aba", { delivered: 3, lost: 1, repeated: 0, inOrder: true }],
  ["ababb", { delivered: 4, lost: 0, repeated: 1, inOrder: true }],
  ["abax", { delivered: 3, lost: 1, repeated: 1, inOrder: true }],
  ["abba", { delivered: 4, lost: 0, repeated: 0, inOrder: false }],
])("counts the arrival of %s when abab was sent", (arrivals, expected) => {
  const tally = new Tally([..."abab"].map((body) => Buffer.from(body)));
  for (const body of arrivals) tally.arrived(Buffer.from(body));
  expect(tally.counts).toEqual({ sent: 4, ...expected });
});
