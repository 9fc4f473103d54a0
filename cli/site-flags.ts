import { type Command, Option } from "commander";
import { flagOf, type GivenSettings, SETTINGS, type Setting } from "../lib/settings.ts";

const ENTRIES = Object.entries<Setting<unknown>>(SETTINGS);

/** Gives a command every site flag. Its options are then a `GivenSettings`. */
export function addSiteFlags(command: Command): Command {
  for (const [name, { value, help, fallback, repeats }] of ENTRIES) {
    const remark = fallback === undefined ? " (required)" : fallback && value ? ` (default: ${fallback})` : "";
    const option = new Option(value ? `${flagOf(name)} <${value}>` : flagOf(name), help + remark);
    command.addOption(repeats ? option.argParser(collect) : option);
  }
  return command.addHelpText(
    "after",
    "\nEvery flag is also an environment variable: --max-body is FAIRLEAD_MAX_BODY. A flag wins over its variable.",
  );
}

/** Gathers the values of a flag that may be repeated. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

/** The command line that gives these settings. */
export function argumentsOf(given: GivenSettings): string[] {
  return Object.entries(given).flatMap(([name, value]) => {
    if (typeof value === "boolean") return value ? [flagOf(name)] : [];
    return [value ?? []].flat().flatMap((text) => [flagOf(name), text]);
  });
}
