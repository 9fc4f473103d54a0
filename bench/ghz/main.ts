// `npm run load`: starts a site, runs each ghz scenario against it, and reconciles the counts.
import { Command, Option } from "commander";
import { messageOf } from "../../lib/errors.ts";
import { formatTable } from "../framework/results.ts";
import { formatNumber, quantile } from "../framework/row.ts";
import { Sites } from "../support/sites.ts";
import { missing } from "../support/tools.ts";
import { allSucceeded, callsIn, runGhz, SCENARIOS, type Scenario } from "./ghz.ts";
import { checkAccepted, reconciled } from "./reconcile.ts";

const { short } = new Command("npm run load --")
  .description("Starts a site, runs the ghz scenarios against it, and exits 1 unless the counts agree.")
  .addOption(new Option("--short", "make a twentieth of the calls"))
  .exitOverride(({ exitCode }) => process.exit(exitCode === 0 ? 0 : 2))
  .parse()
  .opts();

try {
  const absent = missing("ghz");
  if (absent) throw new Error(absent);
  await using sites = new Sites();
  const site = await sites.start("central");
  const table = [["Scenario", "Calls", "Calls/s", "Median ms", "99% ms", "Sent", "Accepted", "Received"]];
  for (const scenario of Object.keys(SCENARIOS) as Scenario[]) {
    console.error(`Running bench/ghz/scenarios/${scenario}.json`);
    const { listener, messagesPerCall } = SCENARIOS[scenario];
    const flags = short ? ["--total", String(callsIn(scenario) / 20)] : [];
    const run = await reconciled(site, async () => allSucceeded(await runGhz(scenario, site.address(listener), flags)));
    checkAccepted(run, messagesPerCall);
    const latencies = [0.5, 0.99].map((share) => quantile(run.milliseconds.OK ?? [], share));
    const counts = [run.ok * messagesPerCall, run.accepted, run.received];
    table.push([scenario, ...[run.ok, run.ok / run.seconds, ...latencies, ...counts].map(formatNumber)]);
  }
  console.log(`${formatTable(table).join("\n")}\nEvery message that ghz sent was accepted and received.`);
} catch (error) {
  console.error(`error: ${messageOf(error)}`);
  process.exitCode = 1;
}
