import type { Command } from "commander";
import { isSite, type Peer, peerOf } from "../../lib/address.ts";
import { invalid, quote } from "../../lib/errors.ts";
import { parseBytes } from "../../lib/units.ts";
import { print, printJson } from "../output.ts";
import { addSiteOptions, type SiteConnection, type SiteOptions, withSite } from "../site-client.ts";

interface LinkOptions extends SiteOptions {
  json?: boolean;
  rateCap?: string;
  dailyBudget?: string;
}

interface Change {
  paused?: boolean;
  rateCapBytesPerSecond?: bigint;
  dailyBudgetBytes?: bigint;
  reset?: boolean;
}

const HELP = `
A change applies to both directions, at once, and survives a restart.

Examples:
  fairlead link pause
  fairlead link set vessel:9074729 --rate-cap 8kB --daily-budget 50MB
  fairlead link resume tenant:north-fleet`;

export function addLink(program: Command): void {
  const link = program.command("link").description("pause, resume, cap or budget a link").addHelpText("after", HELP);
  const add = (name: string, description: string, change: (options: LinkOptions) => Change): Command =>
    addSiteOptions(link.command(name).description(description))
      .argument("[LINK]", "vessel:<imo>, central, cloud or tenant:<id>; by default the link to the tier above")
      .option("--json", "print the link's status as one object")
      .action((named: string | undefined, options: LinkOptions) => update(named, change(options), options));
  add("pause", "hold every message until the link is resumed", () => ({ paused: true }));
  add("resume", "let messages travel again", () => ({ paused: false }));
  add("set", "change the rate cap or the daily budget", limitsOf)
    .option("--rate-cap <SIZE>", "bytes a second, each way, such as 8kB; 0 is no cap")
    .option("--daily-budget <SIZE>", "bytes a UTC day, past which only high priority travels; 0 is no budget");
  add("reset", "forget these changes, so that the file or the flags apply again", () => ({ reset: true }));
}

/** Reads a link as `status` names it. */
export function parseLink(text: string, field: string): Peer {
  const peer = peerOf(text);
  if (peer.tenant !== "" || isSite(text)) return peer;
  throw invalid(field, `${quote(text)} is not a link; write vessel:<imo>, central, cloud or tenant:<id>`);
}

function limitsOf({ rateCap, dailyBudget }: LinkOptions): Change {
  if ((rateCap ?? dailyBudget) === undefined) throw invalid("--rate-cap", "give this, --daily-budget, or both");
  const bytes = (text: string | undefined, flag: string): bigint | undefined =>
    text === undefined ? undefined : BigInt(parseBytes(text, flag));
  return {
    rateCapBytesPerSecond: bytes(rateCap?.replace(/\/s$/, ""), "--rate-cap"),
    dailyBudgetBytes: bytes(dailyBudget, "--daily-budget"),
  };
}

async function update(named: string | undefined, change: Change, options: LinkOptions): Promise<void> {
  const peer = named === undefined ? undefined : parseLink(named, "LINK");
  const { LinkStatusSchema } = await import("../../gen/fairlead/v1/status_pb.ts");
  const { plainJson } = await import("../plain-json.ts");
  const { linkLines } = await import("../status-text.ts");
  await withSite(options, async (site) => {
    const { link } = await site.router.call.updateLink({ ...(peer ?? (await linkAbove(site))), ...change });
    if (link === undefined) return;
    await (options.json ? printJson(plainJson(LinkStatusSchema, link)) : print(...linkLines([link], Date.now())));
  });
}

async function linkAbove({ router }: SiteConnection): Promise<Peer> {
  const above = (await router.call.getStatus({})).status?.links.find(({ upstream }) => upstream);
  if (above !== undefined) return { site: above.site, tenant: above.tenant };
  throw invalid("LINK", "this site has no tier above it, so name a link, such as vessel:<imo>; `status` lists them");
}
