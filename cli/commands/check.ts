import type { Command } from "commander";
import { tierOf } from "../../lib/address.ts";
import { describeProblem } from "../../lib/problem.ts";
import { type GivenSettings, readSettings, SETTINGS, variableOf } from "../../lib/settings.ts";
import { counted, note, print, printJson } from "../output.ts";

const EXAMPLES = `
Exits 1 if any file has an error. Warnings alone exit 0.

Examples:
  fairlead check ./central
  fairlead check fleet.analytics.json --json
  fairlead check billing.json --site cloud`;

export function addCheck(program: Command): void {
  program
    .command("check")
    .description("validate registration files, and print them as they are understood")
    .argument("<PATH>", "a file, a folder of files, or a site's root")
    .option("--json", "print one object: { ok, registrations, problems }")
    .option("--site <SITE>", "judge them as this site would (default: the cloud if its root has a folder of tenants)")
    .option("--max-file <SIZE>", `${SETTINGS.maxFile.help} (default: ${SETTINGS.maxFile.fallback})`)
    .option("--max-topic <SIZE>", `${SETTINGS.maxTopic.help} (default: ${SETTINGS.maxTopic.fallback})`)
    .addHelpText("after", EXAMPLES)
    .action(check);
}

async function check(path: string, { json, ...given }: GivenSettings & { json?: boolean }): Promise<void> {
  const [site, maxFile, maxTopic] = (["site", "maxFile", "maxTopic"] as const).map(
    (name) => given[name] ?? (process.env[variableOf(name)] || undefined),
  );
  const settings = readSettings({ root: ".", site: site ?? "central", maxFile, maxTopic });
  const { checkPath } = await import("../../services/registry/check.ts");
  const tier = site === undefined ? undefined : tierOf(settings.site);
  const { registrations, problems } = checkPath(path, { ...settings, tier });
  const errors = problems.filter(({ warning }) => !warning).length;
  if (errors > 0) process.exitCode = 1;
  for (const problem of problems) note(`${problem.warning ? "warning" : "error"}: ${describeProblem(problem)}`);
  if (json) {
    return printJson({ ok: errors === 0, registrations, problems: problems.map(({ $typeName, ...rest }) => rest) });
  }
  for (const { kind, file, config } of registrations) await print(`${file}: ${kind} ${JSON.stringify(config)}`);
  const warnings = counted(problems.length - errors, "warning");
  note(`${counted(registrations.length, "valid file")}, ${counted(errors, "error")}, ${warnings}`);
}
