import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { Area, MessageSchema, Priority as WirePriority, Scope as WireScope } from "../gen/fairlead/v1/message_pb.ts";
import { checkSite, parseAddress } from "../lib/address.ts";
import { invalid } from "../lib/errors.ts";
import { checkForm } from "../lib/message/check.ts";
import { Head } from "../lib/message/head.ts";
import { KIB } from "../lib/units.ts";
import { checkText, oneOf, wholeNumber } from "./options.ts";
import type { Serializer } from "./serializers.ts";

/** An adapter as `<site>/<name>`, or a site that picks one of its adapters by their capabilities. */
export type Target = string | { site: string; required?: string[]; optional?: string[] };
export type Priority = "low" | "normal" | "high";
export type Scope = "BROADCAST" | "LINEAR" | "REQUEST" | "RESPONSE" | "IN_STREAM" | "OUT_STREAM" | "OTHER" | "UNKNOWN";
type Reach = "none" | "local" | "wide";

/** What any outgoing message may carry. */
export interface MessageOptions<Body = unknown> {
  /** Default: the client's; or bytes as they are, a string as text and anything else as JSON. */
  serializer?: Serializer<unknown, Body>;
  headers?: Record<string, string>;
  priority?: Priority;
  /** Messages of one inbox that share this key are handled one at a time, in order. */
  orderKey?: string;
  /** The sender's own id for the message. */
  messageId?: string;
  /** Default: the serializer's. */
  contentType?: string;
  /** At the cloud, the fleet that the message goes to. */
  tenant?: string;
}

interface PublishOptions<Body> extends MessageOptions<Body> {
  /** It fails as EXPIRED unless it is delivered within this time. */
  ttlMs?: number;
  /** The sender's site holds it this long first. */
  delayMs?: number;
  /** Makes a repeat harmless even after this process restarts. The same key with other content is refused. */
  idempotencyKey?: string;
  /** A newer message with the same target and key replaces this one while it still waits for a link. */
  replaceKey?: string;
  correlationId?: string;
}

export interface SendOptions<Body = unknown> extends PublishOptions<Body> {
  /** Asks for a notice if it fails; see `handleNotices`. */
  feedback?: boolean;
  scope?: Exclude<Scope, "BROADCAST">;
  seq?: number;
}

/** At least one tier must be reached. */
export interface BroadcastOptions<Body = unknown> extends PublishOptions<Body> {
  /** `local` is the sending vessel, `wide` every vessel of the fleet. */
  vessel?: Reach;
  central?: Reach;
  cloud?: Reach;
}

export const MESSAGE_OPTIONS = ["serializer", "headers", "priority", "orderKey", "messageId", "contentType", "tenant"];
const PUBLISH_OPTIONS = [...MESSAGE_OPTIONS, "ttlMs", "delayMs", "idempotencyKey", "replaceKey", "correlationId"];
export const SEND_OPTIONS = [...PUBLISH_OPTIONS, "feedback", "scope", "seq"];
export const BROADCAST_OPTIONS = [...PUBLISH_OPTIONS, "vessel", "central", "cloud"];

export type Fields = Exclude<MessageInitShape<typeof MessageSchema>, { $typeName: string }>;

const PRIORITIES = { low: WirePriority.LOW, normal: WirePriority.NORMAL, high: WirePriority.HIGH };
const AREAS = { none: Area.NONE, local: Area.LOCAL, wide: Area.WIDE };
const { LINEAR, REQUEST, RESPONSE, IN_STREAM, OUT_STREAM, OTHER, UNKNOWN } = WireScope;
const SCOPES = { LINEAR, REQUEST, RESPONSE, IN_STREAM, OUT_STREAM, OTHER, UNKNOWN };
/** The most that any site can be set to allow. The site applies its own. */
const LIMITS = { maxTopic: 4 * KIB };

export function targetFields(to: Target): Fields {
  if (typeof to === "string") return { target: parseAddress(to, "target") };
  if (typeof to?.site !== "string") throw invalid("target", "give <site>/<name>, or { site, required, optional }");
  const { site, required = [], optional = [] } = to;
  if (!Array.isArray(required) || !Array.isArray(optional) || required.length + optional.length === 0)
    throw invalid("target", "give a list of required or optional capabilities, or write <site>/<name>");
  return { target: { site: checkSite(site, "target.site") }, capabilities: { required, optional } };
}

export function broadcastFields(topic: string, options: BroadcastOptions<never>): Fields {
  const area = (tier: "vessel" | "central" | "cloud"): Area | undefined => oneOf(tier, options[tier], AREAS);
  return {
    broadcast: {
      topic: checkText("topic", topic),
      vessel: area("vessel"),
      central: area("central"),
      cloud: area("cloud"),
    },
  };
}

export function optionFields(options: SendOptions<never>): Fields {
  const text = (name: keyof SendOptions): string | undefined =>
    options[name] === undefined ? undefined : checkText(name, options[name]);
  const { headers = {}, seq } = options;
  for (const [name, value] of Object.entries(headers)) checkText(`headers.${name}`, value);
  return {
    headers: { ...headers },
    priority: oneOf("priority", options.priority, PRIORITIES),
    scope: oneOf("scope", options.scope, SCOPES),
    requestFeedback: options.feedback === true,
    seq: seq === undefined ? undefined : BigInt(wholeNumber("seq", seq, 0)),
    tenant: text("tenant"),
    messageId: text("messageId"),
    correlationId: text("correlationId"),
    contentType: text("contentType"),
    idempotencyKey: text("idempotencyKey"),
    replaceKey: text("replaceKey"),
    orderKey: text("orderKey"),
  };
}

/** Refuses here what any site would, so that every transport gives the same error. */
export function headOf(adapter: string, fields: Fields, contentType: string): Head {
  const message = create(MessageSchema, {
    ...fields,
    source: { adapter },
    contentType: fields.contentType ?? contentType,
  });
  checkForm(message, LIMITS);
  return Head.of(message);
}
