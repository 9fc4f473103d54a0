// Fuzzes the parsers: tsx test/fuzz/main.ts [RUNS] [SEED]. For each it prints how many inputs were taken and refused.
import fc from "fast-check";
import { TARGETS } from "./targets.ts";

const [numRuns = 100_000, seed = Date.now()] = process.argv.slice(2).map(Number);
const outcomes = {};
for (const [name, { input, parse }] of Object.entries(TARGETS)) {
  const counts = { taken: 0, refused: 0 };
  const run = async (each) => void counts[(await parse(each)) ? "taken" : "refused"]++;
  await fc.assert(fc.asyncProperty(input, run), { numRuns, seed, endOnFailure: true });
  outcomes[name] = counts;
}
console.log(JSON.stringify({ seed, outcomes, peakResidentBytes: process.resourceUsage().maxRSS * 1024 }));
