import type { Command } from "commander";
import { addBodyFlags, addSenderFlag, addTargetFlags } from "../message-flags.ts";
import type { RequestOptions } from "../request.ts";
import { addSiteOptions } from "../site-client.ts";
import { collect } from "../site-flags.ts";

const HELP = `
It prints the reply's body and a newline. It exits 1 if the handler throws, the request cannot be delivered, or no
reply comes in time. The sender needs a direct inbox, and a feedback inbox to learn of a failed delivery at once.

Examples:
  fairlead request --from crew --to central/stock --content-type application/json '{"part":"impeller"}'
  fairlead request --from office --to vessel:9074729 --require soundings --timeout 10m "tank 3"`;

export function addRequest(program: Command): void {
  const command = program.command("request").description("send a request to one adapter, and print its reply");
  addBodyFlags(addTargetFlags(addSenderFlag(command)))
    .option("--timeout <DURATION>", "how long to wait for the reply, which is also the request's TTL", "30s")
    .option("--priority <PRIORITY>", "low, normal or high (default: normal)")
    .option("--message-id <ID>", "your own id for it, which is carried and never judged")
    .option("--content-type <TYPE>", "the body's media type")
    .option("--header <K=V>", "a header of your own; repeat it for several", collect)
    .option("--order-key <KEY>", "messages that share it are handled one at a time, in order")
    .option("--tenant <ID>", "at the cloud, the fleet that it goes to");
  addSiteOptions(command)
    .addHelpText("after", HELP)
    .action(async (text: string | undefined, options: RequestOptions) => {
      const { request } = await import("../request.ts");
      await request(text, options);
    });
}
