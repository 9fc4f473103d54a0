import type { Command } from "commander";
import { addSiteOptions, type SiteOptions, withSite } from "../site-client.ts";

const HELP = `
Run it on the site's own machine. FOLDER gets config/, data/ and any certificates with their keys,
so it can be given to \`up\` as --root.

Example:
  fairlead backup /var/backups/fairlead/monday`;

export function addBackup(program: Command): void {
  const command = program
    .command("backup")
    .description("take a consistent copy of a running site")
    .argument("<FOLDER>", "where the copy goes; it must be new or empty")
    .option("--root <DIR>", "the site's folder, if it has another path here than the site knows it by");
  addSiteOptions(command)
    .addHelpText("after", HELP)
    .action(async (folder: string, options: SiteOptions & { root?: string }) => {
      const { backUp } = await import("../backup.ts");
      await withSite(options, (site) => backUp(site, folder, options.root));
    });
}
