import type { Command } from "commander";
import type { ChangeOptions } from "../failures/change.ts";
import type { ReadOptions } from "../failures/read.ts";
import { addSiteOptions, type SiteOptions, withSite } from "../site-client.ts";

const EXAMPLES = `
Examples:
  fairlead failures list --cause BAD_APP --since 2h
  fairlead failures show ID --body > body.bin
  fairlead failures replay --all --target central/reports
  fairlead failures replay ID --to central/archive --file mended.json
  fairlead failures purge --until 7d --yes`;

const read = () => import("../failures/read.ts");
const change = () => import("../failures/change.ts");

export function addFailures(program: Command): void {
  const failures = program
    .command("failures")
    .description("list, show, replay or purge the messages that failed on a site")
    .addHelpText("after", EXAMPLES);
  const add = (name: string, description: string): Command =>
    addSiteOptions(failures.command(name).description(description));

  addFilterFlags(add("list", "list failures, newest first"))
    .option("--include-replayed", "also those that have been replayed")
    .option("--limit <N>", "at most this many; 0 is all", "100")
    .option("--json", "print one object a line")
    .action((options: ReadOptions & SiteOptions) =>
      withSite(options, async ({ feedback }) => (await read()).list(feedback.call, options)),
    );

  addFilterFlags(add("count", "count failures by cause"))
    .option("--include-replayed", "also those that have been replayed")
    .option("--json", "print one object: { total, causes }")
    .action((options: ReadOptions & SiteOptions) =>
      withSite(options, async ({ feedback }) => (await read()).count(feedback.call, options)),
    );

  add("show", "show one failure with its headers, attempts and body")
    .argument("<ID>", "the failure's id, from `failures list`")
    .option("--json", "print one object")
    .option("--body", "print the body's exact bytes, and nothing else")
    .action((id: string, options: ReadOptions & SiteOptions) =>
      withSite(options, async ({ feedback }) => (await read()).show(feedback.call, id, options)),
    );

  addFilterFlags(add("replay", "send failed messages again, oldest first; safe to interrupt and to repeat"))
    .argument("[ID...]", "the failures' ids")
    .option("--all", "every failure that matches the filters")
    .option("--to <SITE/NAME>", "send them to this adapter instead")
    .option("--body <TEXT>", "with one ID: send this body instead")
    .option("--file <FILE>", "with one ID: send this file's bytes instead; - is standard input")
    .option("--json", "print one object: { replayed, refused, refusals }")
    .action((ids: string[], options: ChangeOptions & SiteOptions) =>
      withSite(options, async ({ feedback }) => (await change()).replay(feedback.call, ids, options)),
    );

  addFilterFlags(add("purge", "delete failures for good, after asking"))
    .argument("[ID...]", "the failures' ids (default: those that `failures list` shows with these filters)")
    .option("--all", "also those that have been replayed")
    .option("--yes", "do not ask")
    .option("--json", "print one object: { purged }")
    .action((ids: string[], options: ChangeOptions & SiteOptions) =>
      withSite(options, async ({ feedback }) => (await change()).purge(feedback.call, ids, options)),
    );
}

function addFilterFlags(command: Command): Command {
  return command
    .optionsGroup("Filters:")
    .option("--cause <CAUSE>", "such as BAD_APP, EXPIRED or REJECTED")
    .option("--source <SITE[/NAME]>", "sent by this site or adapter")
    .option("--target <SITE[/NAME]>", "meant for this site or adapter")
    .option("--tenant <ID>", "at the cloud, of this tenant")
    .option("--message <ID>", "with this id, message id or correlation id")
    .option(
      "--since <TIME>",
      "failed at or after this UTC time, such as 2026-03-01T12:00, or this long ago, such as 2h",
    )
    .option("--until <TIME>", "failed before this time, or more than this long ago")
    .optionsGroup("Options:");
}
