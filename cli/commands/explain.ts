import type { Command } from "commander";
import type { Candidate } from "../../gen/fairlead/v1/router_pb.ts";
import { addCommonFlags, addReachFlags, addSenderFlag, addTargetFlags, type MessageOptions } from "../message-flags.ts";
import { print, printJson, table } from "../output.ts";
import { addSiteOptions, type SiteOptions, withSite } from "../site-client.ts";

interface ExplainOptions extends MessageOptions, SiteOptions {
  json?: boolean;
}

const HELP = `
It takes the flags of send, or those of broadcast. Exit 1 means that the message would be refused or would fail here.

Examples:
  fairlead explain --from sensors --to central/reports
  fairlead explain --from office --to central --require ocr --prefer gpu
  fairlead explain --from sensors --topic engine.alarm --vessel local --central wide`;

export function addExplain(program: Command): void {
  const command = program.command("explain").description("show where a message would go and why, without sending it");
  addCommonFlags(addReachFlags(addTargetFlags(addSenderFlag(command), false), false));
  addSiteOptions(command.option("--json", "print one object")).addHelpText("after", HELP).action(explain);
}

async function explain(options: ExplainOptions): Promise<void> {
  const { ExplainResponseSchema } = await import("../../gen/fairlead/v1/router_pb.ts");
  const { describePlace } = await import("../place.ts");
  const { messageFrom } = await import("../message-fields.ts");
  const { plainJson } = await import("../plain-json.ts");
  const message = messageFrom(options);
  const answer = await withSite(options, ({ router }) => router.call.explain({ message }));
  if (answer.refusal !== undefined || answer.cause !== 0) process.exitCode = 1;
  if (options.json) return printJson(plainJson(ExplainResponseSchema, answer));
  const routes = answer.routes.map(({ place, reason }) => `  ${describePlace(place)}: ${reason}`);
  await print(answer.summary, ...routes, ...rankingLines(answer.candidates));
}

function rankingLines(candidates: Candidate[]): string[] {
  if (candidates.length === 0) return [];
  const rows = candidates.map(({ adapter, score, live, capabilities, depth, missing }) => [
    adapter,
    score.toFixed(2),
    live ? "yes" : "no",
    String(capabilities),
    String(depth),
    missing.join(", "),
  ]);
  return ["", ...table([["ADAPTER", "SCORE", "CONSUMER", "CAPABILITIES", "DEPTH", "LACKS"], ...rows])];
}
