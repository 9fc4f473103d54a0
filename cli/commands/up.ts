import type { Command } from "commander";
import { type GivenSettings, readSettings } from "../../lib/settings.ts";
import { addSiteFlags, argumentsOf } from "../site-flags.ts";

const EXAMPLES = `
Examples:
  fairlead up --root ./central --site central
  fairlead up --root ./ship --site vessel:9074729 --port 7410 --upstream http://127.0.0.1:7403`;

export function addUp(program: Command): void {
  addSiteFlags(program.command("up").description("run a site's processes, and restart any that dies"))
    .addHelpText("after", EXAMPLES)
    .action(async (given: GivenSettings) => {
      const settings = readSettings(given, process.env);
      const { supervise } = await import("../supervisor.ts");
      await supervise(settings, argumentsOf(given));
    });
}
