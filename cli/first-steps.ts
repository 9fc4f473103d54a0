import { readdirSync } from "node:fs";
import { join } from "node:path";
import type { Settings } from "../lib/settings.ts";

/** What to do next, on a site where nothing is registered yet. */
export function firstSteps({ root, site }: Settings): string[] {
  const adapters = join(root, "config", "drex-shared", "adapters");
  const vessels = join(root, "config", "drex-central", "vessels");
  const steps: string[] = [];
  if (holdsNoRegistration(adapters)) {
    const example = '{"Name": "hello", "Ver": "1.0.0", "Direct": {"Enable": true, "EnableFeedback": true}}';
    steps.push(`to register a first adapter, save this as ${join(adapters, "hello.json")}: ${example}`);
  }
  if (site === "central" && holdsNoRegistration(vessels)) {
    const example = '{"Imo": "9074729", "Name": "Northern Light"}';
    steps.push(`to let a first vessel link here, save this as ${join(vessels, "9074729.json")}: ${example}`);
  }
  return steps;
}

/** A folder that cannot be read is the Registry's to report. */
function holdsNoRegistration(folder: string): boolean {
  try {
    return !readdirSync(folder).some((name) => /\.json$/i.test(name));
  } catch {
    return false;
  }
}
