import { Command, CommanderError } from "commander";
import { FairleadError } from "../lib/errors.ts";
import { parseCount } from "../lib/units.ts";
import { caseNames, selectCases } from "./framework/catalog.ts";
import { readInput } from "./framework/input.ts";
import { type CaseResult, conditionsNow, formatResult, mergeResults } from "./framework/results.ts";
import { verdict } from "./framework/row.ts";
import { Runner } from "./framework/runner.ts";
import { toolVersions } from "./support/tools.ts";

interface Options {
  file?: string;
  runs: string;
  json?: string;
}

async function benchmark(asked: string[], { file, runs, json }: Options): Promise<void> {
  const runner = new Runner({ file, runs: parseCount(runs, "--runs", 1, 100) });
  const conditions = conditionsNow(readInput(file).description, toolVersions());
  const selected = [...(await selectCases(asked))];
  // A file that cannot take the results is refused before anything is measured.
  if (json !== undefined) mergeResults(json, {});
  console.log(`${conditions.input}\n${conditions.hardware}\n`);
  const results: CaseResult[] = [];
  const run = async ([name, definition]: (typeof selected)[number]): Promise<void> => {
    console.error(`[${name}] ${definition.title}`);
    const result = { ...(await runner.run(name, definition)), conditions };
    results.push(result);
    console.log(formatResult(name, result));
    if (json !== undefined) mergeResults(json, { [name]: result });
  };
  for (const entry of selected.filter(([, { waits }]) => !waits)) await run(entry);
  await Promise.all(selected.filter(([, { waits }]) => waits).map(run));
  const verdicts = results.flatMap(({ rows }) => rows.map(verdict));
  const count = (wanted: string): number => verdicts.filter((each) => each === wanted).length;
  const failed = results.filter(({ failure }) => failure !== undefined).length;
  console.log(`Targets met: ${count("met")}. Missed: ${count("MISSED")}. Cases that failed: ${failed}.`);
  if (failed > 0) process.exitCode = 1;
}

try {
  await new Command("npm run bench --")
    .description("Measures Fairlead, and its peers where they are installed. Exits 1 if a case fails to finish.")
    .argument("[case...]", `all, or some of ${caseNames().join(", ")}; by default the headline cases`)
    .option("--file <FILE>", "send this file's lines, instead of generated telemetry")
    .option("--runs <N>", "how often to take each measurement", "3")
    .option("--json <OUT>", "also write the results here; other cases' results in the file are kept")
    .exitOverride()
    .action(benchmark)
    .parseAsync();
} catch (error) {
  if (error instanceof FairleadError) console.error(`error: ${error.message}`);
  else if (!(error instanceof CommanderError)) throw error;
  process.exitCode = error instanceof CommanderError && error.exitCode === 0 ? 0 : 2;
}
