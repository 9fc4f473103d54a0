import { type Command, Option } from "commander";
import { collect } from "./site-flags.ts";

/** The options that describe a message; `messageFrom` in message-fields.ts reads them. */
export interface MessageOptions {
  from: string;
  to?: string;
  require?: string[];
  prefer?: string[];
  scope?: string;
  feedback?: boolean;
  topic?: string;
  vessel?: string;
  central?: string;
  cloud?: string;
  ttl?: string;
  delay?: string;
  priority?: string;
  correlationId?: string;
  messageId?: string;
  contentType?: string;
  header?: string[];
  replaceKey?: string;
  orderKey?: string;
  idempotencyKey?: string;
  tenant?: string;
}

export interface BodyOptions {
  file?: string;
  lines?: string;
  encoding?: string;
}

export function addSenderFlag(command: Command): Command {
  return command.requiredOption("--from <NAME>", "the sending adapter, registered at this site");
}

/** Where a direct message goes. */
export function addTargetFlags(command: Command, required = true): Command {
  const to = new Option("--to <SITE/NAME>", "the target, such as central/reports; with --require, the site alone");
  return command
    .addOption(to.makeOptionMandatory(required))
    .option("--require <CAPABILITY>", "let the site pick an adapter that has this; repeat it for several", collect)
    .option("--prefer <CAPABILITY>", "favour an adapter that has this too; repeat it for several", collect);
}

/** Where a broadcast goes. */
export function addReachFlags(command: Command, required = true): Command {
  const topic = new Option("--topic <TOPIC>", "words joined by dots, without wildcards");
  return command
    .addOption(topic.makeOptionMandatory(required))
    .option("--vessel <AREA>", "none, local (this vessel) or wide (every vessel of the fleet)")
    .option("--central <AREA>", "none, or local or wide to reach Central")
    .option("--cloud <AREA>", "none, or local or wide to reach the cloud");
}

/** What any message may carry. */
export function addCommonFlags(command: Command): Command {
  return command
    .option("--ttl <DURATION>", "fail as EXPIRED unless delivered within this time, such as 30s or 7d")
    .option("--delay <DURATION>", "hold it at this site for this long first")
    .option("--priority <PRIORITY>", "low, normal or high (default: normal)")
    .option("--correlation-id <ID>", "ties replies and notices to this message")
    .option("--message-id <ID>", "your own id for it, which is carried and never judged")
    .option("--content-type <TYPE>", "the body's media type")
    .option("--header <K=V>", "a header of your own; repeat it for several", collect)
    .option("--replace-key <KEY>", "replace a waiting message with the same sender, target and key")
    .option("--order-key <KEY>", "messages that share it are handled one at a time, in order")
    .option("--idempotency-key <KEY>", "makes running this command again harmless")
    .option("--tenant <ID>", "at the cloud, the fleet that it goes to");
}

/** The argument BODY, or `--file`. */
export function addBodyFlags(command: Command): Command {
  return command
    .argument("[BODY]", "the body, as text")
    .option("--file <FILE>", "one message of this file's exact bytes; - is standard input");
}

export function addLinesFlags(command: Command): Command {
  return command
    .option("--lines <FILE>", "one message for each non-empty line; - is standard input")
    .option("--encoding <NAME>", "convert --lines from this encoding, such as windows-1252, to UTF-8");
}
