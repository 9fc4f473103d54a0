import { describe, expect, it } from "vitest";
import { MIB } from "../../lib/units.ts";
import { Book } from "./book.ts";
import { levelOf } from "./levels.ts";

/** A book in which messages 1 and 2 have been accepted as `id1` and `id2`, and 2 has arrived. */
function reckoned(story, exactAt = ["central"]) {
  const book = new Book();
  const deliver = (serial, site = "central") => {
    book.arrived(serial, site, "vessel:1/app");
    book.acknowledged(serial, site);
  };
  for (const serial of [1, 2]) {
    book.intend({ serial, kind: "plain", source: "vessel:1/app", targets: ["central"], wantsNotice: true, exactAt });
    book.answered(serial, `id${serial}`);
  }
  story(book, deliver);
  deliver(2);
  const { missing, broken } = book.reckon();
  return [...missing, ...broken];
}

describe("the book", () => {
  it("balances when a message is delivered, or is in a ledger with its notice", () => {
    expect(reckoned((_book, deliver) => deliver(1))).toEqual([]);
    expect(reckoned((book) => [book.failed("id1", "f"), book.noticed("id1", "n"), book.noticed("id1", "n")])).toEqual(
      [],
    );
  });

  it.each([
    ["a loss", () => {}, "at central"],
    ["a repeat", (_book, deliver) => [deliver(1), deliver(1)], "2 times"],
    ["overtaking", (book, deliver) => [book.arrived(2, "central", "vessel:1/app"), deliver(1)], "overtaken"],
    ["a wrong site", (_book, deliver) => [deliver(1), deliver(1, "cloud")], "nobody sent it there"],
    ["a missing notice", (book) => book.failed("id1", "f"), "the notice for"],
    ["a notice without a failure", (book, deliver) => [deliver(1), book.noticed("id1", "n")], "the ledger entry"],
    ["a refusal that arrives", (book, deliver) => [book.answered(1, undefined), deliver(1)], "was refused"],
  ])("catches %s", (_name, story, words) => {
    expect(reckoned(story)).toEqual([expect.stringContaining(words)]);
  });

  it("allows a repeat where RabbitMQ is on the way", () => {
    expect(reckoned((_book, deliver) => [deliver(1), deliver(1)], [])).toEqual([]);
  });
});

it("tells a leak from a sawtooth, and takes no samples for no proof", () => {
  const series = (mib) => Array.from({ length: 100 }, (_, index) => (80 + mib(index)) * MIB);
  expect(
    levelOf(
      "",
      "memory",
      series((index) => (index % 10) * 8),
    ).level,
  ).toBe(true);
  expect(
    levelOf(
      "",
      "memory",
      series((index) => index),
    ).level,
  ).toBe(false);
  expect(levelOf("", "memory", []).level).toBe(false);
});
