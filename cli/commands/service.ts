import type { Command } from "commander";
import { type GivenSettings, readSettings } from "../../lib/settings.ts";
import { loadService, SERVICE_NAMES, type ServiceName } from "../services.ts";
import { addSiteFlags } from "../site-flags.ts";

const DESCRIPTIONS: Record<ServiceName, string> = {
  registry: "run only the Registry, which reads the registration folders",
  router: "run only the Router: routing, queues and links",
  feedback: "run only Feedback: the ledger of failures, and notices",
  gateway: "run only the Gateway: HTTP, metrics and the console",
};

export function addServices(program: Command): void {
  for (const name of SERVICE_NAMES) {
    addSiteFlags(program.command(name).description(DESCRIPTIONS[name])).action(async (given: GivenSettings) => {
      const settings = readSettings(given, process.env);
      const { runProcess } = await import("../../lib/process/run.ts");
      await runProcess(name, settings, await loadService(name));
    });
  }
}
