import { create } from "@bufbuild/protobuf";
import { Area, type Message, MessageSchema, Priority, Scope } from "../gen/fairlead/v1/message_pb.ts";
import { type AddressParts, isSite, parseAddress } from "../lib/address.ts";
import { FairleadError, invalid, quote } from "../lib/errors.ts";
import { checkForm } from "../lib/message/check.ts";
import { flagOf } from "../lib/settings.ts";
import { parseDuration } from "../lib/units.ts";
import type { MessageOptions } from "./message-flags.ts";

const PRIORITIES = { low: Priority.LOW, normal: Priority.NORMAL, high: Priority.HIGH };
const AREAS = { none: Area.NONE, local: Area.LOCAL, wide: Area.WIDE };
const SCOPES = {
  linear: Scope.LINEAR,
  request: Scope.REQUEST,
  response: Scope.RESPONSE,
  in_stream: Scope.IN_STREAM,
  out_stream: Scope.OUT_STREAM,
  other: Scope.OTHER,
  unknown: Scope.UNKNOWN,
};

/** The flags for the fields whose own names do not give them. */
const FLAGS: Record<string, string> = {
  broadcast: "--vessel, --central, --cloud",
  "broadcast.topic": "--topic",
  headers: "--header",
};

/** The message that the options describe, without a body. What no site would take is a wrong call. */
export function messageFrom(options: MessageOptions): Message {
  const { to, topic, require: required = [], prefer: optional = [] } = options;
  if ((to === undefined) === (topic === undefined)) throw invalid("--to", "give either --to or --topic");
  const byCapability = required.length + optional.length > 0;
  const area = (tier: "vessel" | "central" | "cloud"): Area | undefined => oneOf(AREAS, options[tier], flagOf(tier));
  const message = create(MessageSchema, {
    source: { adapter: options.from },
    target: to === undefined ? undefined : targetOf(to, byCapability),
    broadcast:
      topic === undefined
        ? undefined
        : { topic, vessel: area("vessel"), central: area("central"), cloud: area("cloud") },
    capabilities: byCapability ? { required, optional } : undefined,
    scope: oneOf(SCOPES, options.scope?.replace(/^(in|out)-?stream$/i, "$1_stream"), "--scope"),
    priority: oneOf(PRIORITIES, options.priority, "--priority"),
    requestFeedback: options.feedback,
    ttlMs: options.ttl === undefined ? undefined : BigInt(parseDuration(options.ttl, "--ttl")),
    delayMs: BigInt(parseDuration(options.delay ?? "0", "--delay")),
    headers: Object.fromEntries((options.header ?? []).map(headerOf)),
    correlationId: options.correlationId,
    messageId: options.messageId,
    contentType: options.contentType,
    replaceKey: options.replaceKey,
    orderKey: options.orderKey,
    idempotencyKey: options.idempotencyKey,
    tenant: options.tenant,
  });
  try {
    checkForm(message, { maxTopic: Number.POSITIVE_INFINITY });
  } catch (error) {
    if (!(error instanceof FairleadError) || error.field === undefined) throw error;
    const flag = FLAGS[error.field] ?? `--${error.field.replaceAll("_", "-")}`;
    throw invalid(flag, error.message.slice(`${error.field}: `.length));
  }
  return message;
}

/** The value for a word of `choices`, in any letter case; undefined if none is given. */
export function oneOf<T>(choices: Record<string, T>, text: string | undefined, flag: string): T | undefined {
  if (text === undefined) return undefined;
  if (Object.hasOwn(choices, text.toLowerCase())) return choices[text.toLowerCase()];
  throw invalid(flag, `${quote(text)} is not one of ${Object.keys(choices).join(", ")}`);
}

function targetOf(text: string, byCapability: boolean): AddressParts {
  const site = text.replace(/\/$/, "");
  const siteAlone = isSite(site) && (site !== text || !site.includes("/"));
  return byCapability && siteAlone ? { site, adapter: "" } : parseAddress(text, "--to");
}

function headerOf(text: string): [string, string] {
  const equals = text.indexOf("=");
  if (equals < 1) throw invalid("--header", `${quote(text)} is not K=V; write it like unit=knots`);
  return [text.slice(0, equals), text.slice(equals + 1)];
}
