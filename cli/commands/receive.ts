import type { Command } from "commander";
import type { ReceiveOptions } from "../receive.ts";
import { addSiteOptions } from "../site-client.ts";

const HELP = `
It prints each body and a newline, then acknowledges it. Without --count or --idle it runs until Ctrl-C.
Once connected, it waits through a restart of the Router or an outage of the broker.

Examples:
  fairlead receive --as reports
  fairlead receive --as reports --count 100 --idle 30s > readings.jsonl
  fairlead receive --as sensors --inbox feedback --json`;

export function addReceive(program: Command): void {
  const command = program
    .command("receive")
    .description("print the messages of an adapter's inbox")
    .requiredOption("--as <NAME>", "the adapter whose inbox it reads")
    .option("--inbox <INBOX>", "direct, broadcast or feedback", "direct")
    .option("--count <N>", "end after this many messages; exit 1 if fewer came")
    .option("--idle <DURATION>", "end after this long without a message, such as 5s")
    .option("--json", "print one object a line: id, source, headers, text or base64, and a notice's cause")
    .option("--reject", "reject each message for good, so that it enters the ledger");
  addSiteOptions(command)
    .addHelpText("after", HELP)
    .action(async (options: ReceiveOptions) => {
      const { receive } = await import("../receive.ts");
      await receive(options);
    });
}
