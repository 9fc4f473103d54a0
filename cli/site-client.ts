import { type Command, Option } from "commander";
import type { SiteConnection } from "./site-connection.ts";

export type { SiteConnection };

/** The options of every command that talks to a site. */
export interface SiteOptions {
  at: string;
  token?: string;
  ca?: string;
  tls?: boolean;
}

export function addSiteOptions(command: Command): Command {
  const options = [
    new Option("--at <HOST:PORT>", "the site's Router").default("127.0.0.1:7400").env("FAIRLEAD_AT"),
    new Option("--token <TOKEN>", "the token, where the site asks for one; it is sent only over TLS").env(
      "FAIRLEAD_TOKEN",
    ),
    new Option("--ca <FILE>", "use TLS, and trust this certificate authority").env("FAIRLEAD_CA"),
    new Option("--tls", "use TLS, and trust the system's authorities"),
  ];
  for (const option of options) command.addOption(option.helpGroup("Reaching the site:"));
  return command;
}

/** Runs `work` with clients for the site's processes, and closes them after it. */
export async function withSite<T>(options: SiteOptions, work: (site: SiteConnection) => Promise<T>): Promise<T> {
  const { connect, withFlagAtFault } = await import("./site-connection.ts");
  const site = connect(options);
  try {
    return await work(site);
  } catch (error) {
    throw withFlagAtFault(error, site);
  } finally {
    site.close();
  }
}
