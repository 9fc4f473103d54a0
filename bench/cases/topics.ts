import { TopicMatcher } from "../../lib/topics.ts";
import { defineCase, ratios, row } from "../framework/case.ts";

const MATCHES = 200_000;
const SHAPES = [
  (n: number) => `fleet.unit${n}.engine.rpm`,
  (n: number) => `fleet.unit${n}.*.rpm`,
  (n: number) => `fleet.unit${n}.#`,
  (n: number) => `#.unit${n}.engine.*`,
];

/** Each topic matches one pattern, and the topics range over all of them, so the larger trie gets no warm corner. */
function nanosecondsPerMatch(patterns: number): number {
  const matcher = new TopicMatcher<number>();
  for (let n = 0; n < patterns; n++) matcher.add(SHAPES[n % SHAPES.length]?.(n) ?? "", n);
  const topics = Array.from({ length: 10_000 }, (_, n) => `fleet.unit${(n * 7919) % patterns}.engine.rpm`);
  let found = 0;
  const startedMs = performance.now();
  for (let n = 0; n < MATCHES; n++) found += matcher.match(topics[n % topics.length] as string).size;
  const elapsedMs = performance.now() - startedMs;
  if (found !== MATCHES) throw new Error(`${MATCHES} topics found ${found} subscribers`);
  return (elapsedMs * 1e6) / MATCHES;
}

export default defineCase({
  title: "Matching a topic among 100 and 10,000 patterns",
  async run(bench) {
    nanosecondsPerMatch(100);
    const runs = await bench.repeat(async () => ({ few: nanosecondsPerMatch(100), many: nanosecondsPerMatch(10_000) }));
    const [few, many] = [runs.map((run) => run.few), runs.map((run) => run.many)];
    return [
      row("100 patterns", "ns", few),
      row("10,000 patterns", "ns", many),
      row("10,000 against 100", "×", ratios(many, few), { atMost: 2 }),
    ];
  },
});
