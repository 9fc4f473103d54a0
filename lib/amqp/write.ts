import type { Options } from "amqplib";
import { type Address, Area, type Message, type Notice, Priority, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress, imoOf } from "../address.ts";
import { instanceOf } from "../message/parcel.ts";
import { causeName } from "../routing/notice.ts";
import { DAY_MS } from "../units.ts";
import { Header, HIGH_PRIORITY, isBrokerHeader, MOVED_HEADERS, TEXT_PROPERTIES, USER_ID_HEADER } from "./names.ts";
import { writeValue } from "./values.ts";

export type Headers = Record<string, unknown>;
export type PublishOptions = Options.Publish & { headers: Headers };

/** RabbitMQ closes the channel on a longer one. */
const MAX_EXPIRATION_MS = 3650 * DAY_MS;

/** A message's AMQP form, less its body: persistent and mandatory. Throws if a header has no AMQP form. */
export function writeAmqp(message: Message): PublishOptions {
  const headers = customHeaders(message);
  writeRouting(message, headers);
  writeOwn(message, headers);
  if (message.notice !== undefined) writeNotice(message.notice, headers);
  const options: PublishOptions = {
    headers,
    persistent: true,
    mandatory: true,
    messageId: message.messageId || undefined,
    correlationId: message.correlationId || undefined,
    contentType: message.contentType || undefined,
    priority: impliedPriority(message),
    expiration: message.ttlMs === undefined ? undefined : expirationOf(Number(message.ttlMs)),
  };
  if (message.amqp === undefined) return options;
  const { properties } = message.amqp;
  for (const [option, name] of TEXT_PROPERTIES) {
    const kind = properties[name]?.kind;
    if (kind?.case === "text") options[option] = kind.value;
  }
  const { priority, timestamp, user_id: userId, [Header.topic]: topic } = properties;
  if (priority?.kind.case === "integer") options.priority = Math.max(0, Math.min(255, Number(priority.kind.value)));
  if (timestamp?.kind.case === "timestamp") options.timestamp = Number(timestamp.kind.value);
  if (userId?.kind.case === "text") headers[USER_ID_HEADER] = userId.kind.value;
  if (topic?.kind.case === "text") headers[Header.topic] ??= topic.kind.value;
  return options;
}

export function expirationOf(ttlMs: number): string {
  return String(Math.max(0, Math.min(MAX_EXPIRATION_MS, Math.ceil(ttlMs))));
}

/** The `priority` property of a message whose sender gave none. A reply to one instance must not wait either. */
export function impliedPriority(message: Message): number | undefined {
  return message.priority === Priority.HIGH || instanceOf(message) !== "" ? HIGH_PRIORITY : undefined;
}

function customHeaders(message: Message): Headers {
  const headers: Headers = {};
  const set = (name: string, value: unknown): void => {
    if (name !== "__proto__" && !isBrokerHeader(name)) headers[MOVED_HEADERS.get(name) ?? name] = value;
  };
  for (const [name, value] of Object.entries(message.amqp?.headers ?? {})) set(name, writeValue(value));
  for (const [name, value] of Object.entries(message.headers)) set(name, value);
  return headers;
}

function writeRouting({ source, target, broadcast, scope, requestFeedback, seq }: Message, headers: Headers): void {
  const address = (of: Address | undefined, type: string, id: string, adapter: string): void => {
    if (of?.adapter) headers[adapter] = of.adapter;
    if (!of?.site) return;
    const imo = imoOf(of.site);
    headers[type] = imo !== undefined ? "vessel" : of.site === "cloud" ? "abs-cloud" : of.site;
    if (imo !== undefined) headers[id] = imo;
  };
  address(source, Header.sourceType, Header.sourceId, Header.sourceAdapter);
  address(target, Header.targetType, Header.targetId, Header.targetAdapter);
  if (scope !== Scope.UNSPECIFIED) headers[Header.scope] = Scope[scope] ?? "UNKNOWN";
  if (broadcast !== undefined) {
    const area = (of: Area): string => (of !== Area.UNSPECIFIED && Area[of]) || "NONE";
    headers[Header.scope] = "BROADCAST";
    headers[Header.topic] = broadcast.topic;
    headers[Header.areaVessel] = area(broadcast.vessel);
    headers[Header.areaCentral] = area(broadcast.central);
    headers[Header.areaCloud] = area(broadcast.cloud);
  }
  if (requestFeedback) headers[Header.requestFeedback] = "TRUE";
  if (seq !== undefined) headers[Header.seq] = seq <= Number.MAX_SAFE_INTEGER ? Number(seq) : String(seq);
}

function writeOwn(message: Message, headers: Headers): void {
  for (const field of ["id", "tenant", "instance", "idempotencyKey", "replaceKey", "orderKey"] as const) {
    if (message[field] !== "") headers[Header[field]] = message[field];
  }
  const { priority, delayMs, possibleRepeat, capabilities } = message;
  if (priority !== Priority.UNSPECIFIED) headers[Header.priority] = Priority[priority]?.toLowerCase() ?? "normal";
  else if (impliedPriority(message) !== undefined) headers[Header.priority] = "normal";
  if (delayMs > 0n) headers[Header.delay] = Number(delayMs);
  if (possibleRepeat) headers[Header.possibleRepeat] = "TRUE";
  if (capabilities?.required.length) headers[Header.capabilities] = capabilities.required;
  if (capabilities?.optional.length) headers[Header.optionalCapabilities] = capabilities.optional;
}

function writeNotice(notice: Notice, headers: Headers): void {
  headers[Header.noticeCause] = causeName(notice.cause);
  headers[Header.noticeDetail] = notice.detail;
  headers[Header.noticeSite] = notice.site;
  headers[Header.noticeId] = notice.originalId;
  // An AMQP sender never learns the id that Fairlead minted, so its own comes first.
  headers[Header.noticeMessageId] = notice.originalMessageId || notice.originalId;
  if (notice.originalTarget !== undefined) headers[Header.noticeTarget] = formatAddress(notice.originalTarget);
}
