import { create } from "@bufbuild/protobuf";
import type { MessageProperties } from "amqplib";
import {
  type Address,
  AddressSchema,
  AmqpFieldsSchema,
  type AmqpValue,
  Area,
  BroadcastSchema,
  CapabilityQuerySchema,
  Cause,
  type Message,
  MessageSchema,
  NoticeSchema,
  Priority,
  Scope,
} from "../../gen/fairlead/v1/message_pb.ts";
import { vesselSite } from "../address.ts";
import { NO_BYTES } from "../bytes.ts";
import { messageOf } from "../errors.ts";
import { isOwnedHeader } from "../message/check.ts";
import { Header, HIGH_PRIORITY, isBrokerHeader, TEXT_PROPERTIES } from "./names.ts";
import { OwnedHeaders, wordsOf } from "./owned-headers.ts";
import { readValue } from "./values.ts";
import { impliedPriority } from "./write.ts";

export type Properties = Partial<MessageProperties>;

export interface ReadMessage {
  /** As far as it could be read. Its source, id and notice are what the headers claim. */
  message: Message;
  /** What is malformed or missing, with the mend; empty if nothing is. */
  problem: string;
}

const SITE_TYPES = new Map(Object.entries({ VESSEL: "vessel", CENTRAL: "central", ABSCLOUD: "cloud", CLOUD: "cloud" }));
const SCOPES = wordsOf<Scope>(Scope);
const AREAS = wordsOf<Area>(Area).set("UNKNOWN", Area.NONE);
const PRIORITIES = wordsOf<Priority>(Priority);
const CAUSES = wordsOf<Cause>(Cause);

/** Reads a message from its AMQP form, as amqplib decodes it. It never throws. */
export function readAmqp(properties: Properties, body: Uint8Array = NO_BYTES): ReadMessage {
  const message = create(MessageSchema);
  const owned = new OwnedHeaders();
  message.body = body;
  for (const [name, value] of Object.entries(properties.headers ?? {})) {
    if (isOwnedHeader(name)) owned.set(name, value);
    else if (name === "__proto__" || isBrokerHeader(name)) continue;
    else if (typeof value === "string") message.headers[name] = value;
    else {
      try {
        amqpOf(message).headers[name] = readValue(value, name);
      } catch (error) {
        owned.problems.push(messageOf(error));
      }
    }
  }
  readRouting(owned, message);
  readOwn(owned, message);
  readProperties(properties, message);
  return { message, problem: owned.problems.join("; ") };
}

function amqpOf(message: Message): { headers: Record<string, AmqpValue>; properties: Record<string, AmqpValue> } {
  message.amqp ??= create(AmqpFieldsSchema);
  return message.amqp;
}

function readRouting(owned: OwnedHeaders, message: Message): void {
  message.source = addressOf(
    siteOf(owned.known(Header.sourceType, SITE_TYPES), owned.text(Header.sourceId)),
    owned.text(Header.sourceAdapter),
  );
  message.scope =
    owned.word(Header.scope, SCOPES, "LINEAR, REQUEST, RESPONSE, IN_STREAM, OUT_STREAM or BROADCAST") ?? 0;
  message.requestFeedback = owned.flag(Header.requestFeedback);
  message.seq = owned.count(Header.seq);
  message.delayMs = owned.count(Header.delay) ?? 0n;
  const required = owned.list(Header.capabilities);
  const optional = owned.list(Header.optionalCapabilities);
  if (required.length + optional.length > 0)
    message.capabilities = create(CapabilityQuerySchema, { required, optional });
  if (message.scope === Scope.BROADCAST) readBroadcast(owned, message);
  else readTarget(owned, message);
}

function readBroadcast(owned: OwnedHeaders, message: Message): void {
  const area = (name: string): Area => owned.word(name, AREAS, "NONE, LOCAL or WIDE") ?? Area.NONE;
  message.broadcast = create(BroadcastSchema, {
    topic: owned.text(Header.topic),
    vessel: area(Header.areaVessel),
    central: area(Header.areaCentral),
    cloud: area(Header.areaCloud),
  });
  owned.require(Header.topic, "a broadcast needs a topic, such as fleet.status");
}

function readTarget(owned: OwnedHeaders, message: Message): void {
  const type = owned.word(Header.targetType, SITE_TYPES, "vessel, central or abs-cloud");
  message.target = addressOf(siteOf(type, owned.text(Header.targetId)), owned.text(Header.targetAdapter));
  const topic = owned.text(Header.topic);
  if (topic !== "") amqpOf(message).properties[Header.topic] = readValue(topic, Header.topic);
  if (topic !== "" && message.target === undefined) {
    owned.problems.push(`${Header.scope}: a message with a topic and no target needs the scope BROADCAST`);
    return;
  }
  owned.require(Header.targetType, "write vessel, central or abs-cloud");
  if (type === "vessel") owned.require(Header.targetId, "give the id of the target vessel");
  if (message.capabilities === undefined) owned.require(Header.targetAdapter, "give the name of the target adapter");
}

function siteOf(type: string | undefined, id: string): string {
  return type === "vessel" ? vesselSite(id) : (type ?? "");
}

/** Only the cloud's `namespace:appName` may hold capitals, so any other name is read in any letter case. */
function addressOf(site: string, name: string): Address | undefined {
  if (site === "" && name === "") return undefined;
  return create(AddressSchema, { site, adapter: name.includes(":") ? name : name.trim().toLowerCase() });
}

function readOwn(owned: OwnedHeaders, message: Message): void {
  for (const field of ["id", "tenant", "instance", "idempotencyKey", "replaceKey", "orderKey"] as const) {
    message[field] = owned.text(Header[field]);
  }
  message.priority = owned.word(Header.priority, PRIORITIES, "low, normal or high") ?? Priority.UNSPECIFIED;
  message.possibleRepeat = owned.flag(Header.possibleRepeat);
  if (owned.text(Header.noticeCause) === "") return;
  const originalId = owned.text(Header.noticeId);
  const messageId = owned.text(Header.noticeMessageId);
  const target = owned.text(Header.noticeTarget);
  const slash = target.includes("/") ? target.lastIndexOf("/") : target.length;
  message.notice = create(NoticeSchema, {
    cause: owned.known(Header.noticeCause, CAUSES) ?? Cause.UNKNOWN,
    detail: owned.text(Header.noticeDetail),
    site: owned.text(Header.noticeSite),
    originalId,
    originalMessageId: messageId === originalId ? "" : messageId,
    originalTarget: addressOf(target.slice(0, slash), target.slice(slash + 1)),
  });
}

function readProperties(properties: Properties, message: Message): void {
  const { messageId, correlationId, contentType, expiration, priority, timestamp, userId } = properties;
  const keep = (name: string, value: unknown): void => {
    amqpOf(message).properties[name] = readValue(value, name);
  };
  message.messageId = messageId ?? "";
  message.correlationId = correlationId ?? "";
  message.contentType = contentType ?? "";
  if (/^\+?\d{1,18}$/.test(expiration ?? "")) message.ttlMs = BigInt(expiration);
  if (message.priority === Priority.UNSPECIFIED && priority >= HIGH_PRIORITY) message.priority = Priority.HIGH;
  if (priority !== undefined && priority !== impliedPriority(message)) keep("priority", priority);
  if (timestamp !== undefined) keep("timestamp", { "!": "timestamp", value: timestamp });
  if (userId !== undefined) keep("user_id", userId);
  for (const [option, name] of TEXT_PROPERTIES) if (properties[option] !== undefined) keep(name, properties[option]);
}
