import { Command } from "commander";
import { parseCount } from "../../lib/units.ts";
import { simulate } from "./simulate.ts";

const { seeds, from, story } = new Command("npm run simulate --")
  .description("Runs a fleet of three tiers through seeded faults on a virtual clock, and checks the promises.")
  .option("--seeds <N>", "how many seeds to run", (text) => parseCount(text, "--seeds"), 1000)
  .option("--from <SEED>", "the first seed", (text) => parseCount(text, "--from"), 1)
  .option("--story <SEED>", "print everything that happens under one seed", (text) => parseCount(text, "--story"))
  .parse()
  .opts();

let seed = story ?? from;
process.on("unhandledRejection", (error) => {
  console.error(`Seed ${seed}: a Router would have stopped on this error:`, error);
  process.exit(1);
});

if (story !== undefined) {
  const run = await simulate(story);
  console.log(run.tell("all"));
  process.exitCode = run.broken === undefined ? 0 : 1;
} else {
  let accepted = 0;
  let failed = 0;
  for (; seed < from + seeds; seed++) {
    const run = await simulate(seed);
    accepted += run.accepted;
    if (run.broken !== undefined) console.log(++failed === 1 ? run.tell() : run.tell().split("\n")[0]);
    if ((seed - from + 1) % 1000 === 0) console.error(`${seed - from + 1} seeds run, ${failed} failed`);
    // Native handles are freed only between turns of the event loop.
    await new Promise(setImmediate);
  }
  console.log(`${seeds} seeds from ${from}: ${accepted} messages accepted, ${failed} seeds broke a promise`);
  process.exitCode = failed === 0 ? 0 : 1;
}
