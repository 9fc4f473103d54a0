// `npm run figures`: writes a file of results into the docs.
import { readFileSync, writeFileSync } from "node:fs";
import { Command } from "commander";
import { messageOf } from "../../lib/errors.ts";
import { readResults } from "../framework/results.ts";
import { chart } from "./chart.ts";
import { figures, panels } from "./figures.ts";
import { fill } from "./page.ts";
import { peerWins } from "./peers.ts";
import { sizing } from "./sizing.ts";

const [file = ""] = new Command("npm run figures --")
  .description("Writes the tables of docs/performance.md and docs/sizing.md, and the chart.")
  .argument("<RESULTS>", "a file that `npm run bench -- all --json RESULTS` wrote")
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse().args;

const doc = (name: string): URL => new URL(`../../docs/${name}`, import.meta.url);
const read = (name: string): string => readFileSync(doc(name), "utf8");

try {
  const results = readResults(file);
  const pages = {
    "performance.md": fill(fill(read("performance.md"), "figures", figures(results)), "peers", peerWins(results)),
    "performance.svg": chart(panels(results)),
    "sizing.md": fill(read("sizing.md"), "estimates", sizing(results)),
  };
  for (const [name, text] of Object.entries(pages)) {
    writeFileSync(doc(name), text);
    console.log(`Wrote docs/${name}`);
  }
} catch (error) {
  console.error(`error: ${messageOf(error)}`);
  process.exitCode = 1;
}
