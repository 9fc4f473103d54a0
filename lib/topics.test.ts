import fc from "fast-check";
import { expect, it } from "vitest";
import { hasWildcard, TopicMatcher } from "./topics.ts";

const matchesTopic = (pattern, topic) => new TopicMatcher().add(pattern, true).match(topic).size > 0;

const split = (text) => (text === "" ? [] : text.split("."));

function naive([head, ...pattern], topic) {
  if (head === undefined) return topic.length === 0;
  if (head === "#") return naive(pattern, topic) || (topic.length > 0 && naive([head, ...pattern], topic.slice(1)));
  return topic.length > 0 && (head === "*" || head === topic[0]) && naive(pattern, topic.slice(1));
}

it.each([
  ["fleet.#", "fleet", true],
  ["fleet.#", "fleet.a.b", true],
  ["fleet.*", "fleet", false],
  ["fleet.*", "fleet.a", true],
  ["fleet.*", "fleet.a.b", false],
  ["fleet.*", "fleet.", true],
  ["a.*.b", "a..b", true],
  ["#.alerts", "alerts", true],
  ["a*", "ab", false],
  ["a*", "a*", true],
  ["Fleet", "fleet", false],
  ["*", "", false],
  ["#", "", true],
])("%j against %j is %s", (pattern, topic, expected) => {
  expect(matchesTopic(pattern, topic)).toBe(expected);
});

it("finds the same subscribers as a naive matcher, each once", () => {
  const dotted = (...words) => fc.array(fc.constantFrom(...words), { maxLength: 6 }).map((each) => each.join("."));
  const subscriptions = fc.array(fc.tuple(dotted("a", "b", "", "a*", "*", "#", "#"), fc.nat(5)));
  const property = fc.property(subscriptions, dotted("a", "b", "", "a*", "c"), (subscribed, topic) => {
    const matcher = new TopicMatcher();
    for (const [pattern, who] of subscribed) matcher.add(pattern, who);
    const wanted = subscribed.filter(([pattern]) => naive(split(pattern), split(topic))).map(([, who]) => who);
    expect(matcher.match(topic)).toEqual(new Set(wanted));
  });
  fc.assert(property, { seed: 3, numRuns: 3000 });
});

it("answers for a pattern on which a backtracking matcher would never end", () => {
  expect(matchesTopic(`${"#.a.".repeat(60)}b`, `${"a.".repeat(126)}c`)).toBe(false);
});

it("takes only a whole word for a wildcard", () => {
  expect(["a.*", "#", "a*", "a.b#"].map(hasWildcard)).toEqual([true, true, false, false]);
});
