import type { Command } from "commander";
import {
  addBodyFlags,
  addCommonFlags,
  addLinesFlags,
  addReachFlags,
  addSenderFlag,
  addTargetFlags,
} from "../message-flags.ts";
import type { PublishOptions } from "../publish.ts";
import { addSiteOptions } from "../site-client.ts";

const SEND_HELP = `
It returns once the site has stored everything, and prints the message's id, or for --lines a count.

Examples:
  fairlead send --from sensors --to central/reports "noon position"
  fairlead send --from sensors --to central/reports --lines readings.jsonl --priority low
  fairlead send --from office --to vessel:9074729 --require print --file manifest.pdf --feedback`;

const BROADCAST_HELP = `
Give at least one area. It returns once the site has stored everything.

Examples:
  fairlead broadcast --from sensors --topic engine.alarm --vessel local --central wide "oil pressure low"
  fairlead broadcast --from office --topic weather.warning --vessel wide --file gale.txt`;

export function addSend(program: Command): void {
  const command = addSenderFlag(program.command("send").description("send a message to one adapter, on any site"));
  addTargetFlags(command)
    .option("--feedback", "ask for a notice in the sender's feedback inbox if it fails")
    .option("--scope <SCOPE>", "linear, request, response, in_stream, out_stream, other or unknown");
  addPublishing(command, SEND_HELP);
}

export function addBroadcast(program: Command): void {
  const command = program.command("broadcast").description("send a message to every adapter in reach that subscribes");
  addPublishing(addReachFlags(addSenderFlag(command)), BROADCAST_HELP);
}

function addPublishing(command: Command, help: string): void {
  addCommonFlags(addLinesFlags(addBodyFlags(command)));
  command.option("--wait <DURATION>", "once connected, how long to wait for a Router that restarts", "2m");
  addSiteOptions(command)
    .addHelpText("after", help)
    .action(async (text: string | undefined, options: PublishOptions) => {
      const { publish } = await import("../publish.ts");
      await publish(text, options);
    });
}
