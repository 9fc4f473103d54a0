import { Command, CommanderError } from "commander";
import { FairleadError, messageOf, printable } from "../lib/errors.ts";
import { VERSION } from "../lib/version.ts";
import { addAirtime } from "./commands/airtime.ts";
import { addBackup } from "./commands/backup.ts";
import { addCert } from "./commands/cert.ts";
import { addCheck } from "./commands/check.ts";
import { addDemo } from "./commands/demo.ts";
import { addExplain } from "./commands/explain.ts";
import { addFailures } from "./commands/failures.ts";
import { addFind } from "./commands/find.ts";
import { addLink } from "./commands/link.ts";
import { addReceive } from "./commands/receive.ts";
import { addRequest } from "./commands/request.ts";
import { addBroadcast, addSend } from "./commands/send.ts";
import { addServices } from "./commands/service.ts";
import { addStatus } from "./commands/status.ts";
import { addToken } from "./commands/token.ts";
import { addUp } from "./commands/up.ts";
import { OutputClosed, watchOutput } from "./output.ts";

/** In the order that help lists them. Each loads what is heavy inside its action. */
const COMMANDS: ((program: Command) => void)[] = [
  addDemo,
  addUp,
  addSend,
  addBroadcast,
  addReceive,
  addRequest,
  addStatus,
  addExplain,
  addFind,
  addFailures,
  addLink,
  addAirtime,
  addBackup,
  addCheck,
  addCert,
  addToken,
  addServices,
];

const FAILURE = 1;
const WRONG_CALL = 2;

export function buildProgram(): Command {
  const program = new Command("fairlead")
    .description("Carries messages between vessels, shore and cloud, over slow and broken links.")
    .version(VERSION)
    .exitOverride()
    .configureOutput({ outputError: (text) => complain(text.replace(/^error: |\n$/g, "").replaceAll("\n", " ")) })
    .addHelpText("after", "\nExit status: 0 success, 1 failure, 2 a wrong call.\nTry `fairlead demo` first.");
  for (const add of COMMANDS) add(program);
  return program;
}

/** Runs one command, and sets the exit code. A command fails by throwing, or by setting `process.exitCode`. */
export async function runProgram(args: string[]): Promise<void> {
  watchOutput();
  try {
    await buildProgram().parseAsync(args, { from: "user" });
  } catch (error) {
    if (error instanceof OutputClosed) return;
    if (error instanceof CommanderError) {
      process.exitCode = error.exitCode === 0 ? 0 : WRONG_CALL;
      return;
    }
    complain(messageOf(error));
    process.exitCode = isWrongCall(error) ? WRONG_CALL : FAILURE;
  }
}

/** A flag is written `--name`, and an argument or a variable in capitals; a site names its fields in lower case. */
function isWrongCall(error: unknown): boolean {
  return (
    error instanceof FairleadError && error.code === "INVALID_ARGUMENT" && /^(--|[A-Z_]+$)/.test(error.field ?? "")
  );
}

function complain(message: string): void {
  process.stderr.write(`fairlead: ${printable(message)}\n`);
}
