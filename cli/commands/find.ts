import type { Command } from "commander";
import { addSiteOptions, type SiteOptions, withSite } from "../site-client.ts";

const HELP = `
It looks in this site's queues and its ledger. Exit 1 means that it is in neither: it was delivered, has moved
on to the next site, or never came here.`;

export function addFind(program: Command): void {
  const command = program
    .command("find")
    .description("show where a message waits and why, or why it failed")
    .argument("<ID>", "its id, message id or correlation id")
    .option("--json", "print one object: { waiting, failed, unsearched }");
  addSiteOptions(command)
    .addHelpText("after", HELP)
    .action(async (id: string, options: SiteOptions & { json?: boolean }) => {
      const { find } = await import("../find.ts");
      await withSite(options, (site) => find(site, id, options.json === true));
    });
}
