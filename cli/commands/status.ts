import type { Command } from "commander";
import { sleep } from "../../lib/clock.ts";
import { FairleadError, messageOf, printable } from "../../lib/errors.ts";
import { parseDuration } from "../../lib/units.ts";
import { interrupted, jsonLine, note, print, write } from "../output.ts";
import { addSiteOptions, type SiteConnection, type SiteOptions, withSite } from "../site-client.ts";

interface StatusOptions extends SiteOptions {
  json?: boolean;
  watch?: boolean;
  every: string;
}

const CLEAR_SCREEN = "\x1b[H\x1b[2J";

export function addStatus(program: Command): void {
  const command = program
    .command("status")
    .description("show a site's links, adapters and alarms")
    .option("--json", "print one object: { site, adapters, links, … }")
    .option("--watch", "keep showing it until Ctrl-C; with --json, one object a line")
    .option("--every <DURATION>", "how often --watch asks", "1s");
  addSiteOptions(command).action(async (options: StatusOptions) => {
    const everyMs = Math.max(100, parseDuration(options.every, "--every"));
    await withSite(options, async (site) => {
      const lines = await report(site, options);
      await (options.watch ? watch(site, options, lines, everyMs) : print(...lines));
    });
  });
}

async function report({ router }: SiteConnection, { json }: StatusOptions): Promise<string[]> {
  const { SiteStatusSchema } = await import("../../gen/fairlead/v1/status_pb.ts");
  const { plainJson } = await import("../plain-json.ts");
  const { statusLines } = await import("../status-text.ts");
  const { status } = await router.call.getStatus({});
  if (status === undefined) throw new FairleadError("INTERNAL", "the Router gave no status");
  return json ? [jsonLine(plainJson(SiteStatusSchema, status)).trimEnd()] : statusLines(status, Date.now());
}

async function watch(site: SiteConnection, options: StatusOptions, first: string[], everyMs: number): Promise<void> {
  const { isOutage } = await import("../../lib/grpc/client.ts");
  const signal = interrupted();
  const onScreen = process.stdout.isTTY && !options.json;
  const unreachable = (error: unknown): string[] => {
    if (!isOutage(error)) throw error;
    if (onScreen) return [messageOf(error)];
    note(messageOf(error));
    return [];
  };
  for (let lines = first; !signal.aborted; ) {
    if (onScreen) await write(`${CLEAR_SCREEN}${fitted(lines).map(printable).join("\n")}\n`);
    else await print(...lines, ...(options.json || lines.length === 0 ? [] : [""]));
    await sleep(everyMs, signal);
    if (!signal.aborted) lines = await report(site, options).catch(unreachable);
  }
}

/** The worst comes first, so it is the end that gives way on a small screen. */
function fitted(lines: string[]): string[] {
  const room = Math.max(5, (process.stdout.rows || 24) - 2);
  return lines.length <= room + 1 ? lines : [...lines.slice(0, room), `… and ${lines.length - room} more lines`];
}
