import { Area, type Broadcast, type Message, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { checkAdapterName, checkSite, tierOf } from "../address.ts";
import { invalid, quote } from "../errors.ts";
import type { Settings } from "../settings.ts";
import { hasWildcard, isSystemTopic } from "../topics.ts";
import { formatBytes, formatDuration } from "../units.ts";
import type { Draft } from "./parcel.ts";

export type MessageLimits = Pick<Settings, "maxBody" | "maxHeaders" | "maxTopic" | "maxTtl">;

/** AMQP's limit for a header's name and for a short property. */
const SHORT_TEXT_BYTES = 255;

/** The AMQP headers that stand for fields of a Message. As custom headers they could forge those fields. */
const OWNED_HEADER =
  /^(x-delay|x\.abs\.(site\.(src|trg)\.(type|id)|app\.(src|trg)\.name|scope|topic|seq|feedback\.request|bcast\.area\.(vessel|central|abs_cloud))|x\.fairlead\.(id|stored-at|priority|tenant|instance|possible-repeat|(optional-)?capabilities|(idempotency|replace|order)-key|feedback\..*))$/i;

export function isOwnedHeader(name: string): boolean {
  return OWNED_HEADER.test(name);
}

export function reaches(area: Area): boolean {
  return area === Area.LOCAL || area === Area.WIDE;
}

/** Refuses a draft that is over a limit. */
export function checkSizes(draft: Draft, limits: MessageLimits): void {
  checkBytes("body", draft.body.length, limits.maxBody, "--max-body");
  checkBytes("headers", draft.head.bytes.length, limits.maxHeaders, "--max-headers");
  if (draft.delayMs <= limits.maxTtl && (draft.ttlMs ?? 0) <= limits.maxTtl) return;
  throw invalid(
    draft.delayMs > limits.maxTtl ? "delay_ms" : "ttl_ms",
    `over the limit of ${formatDuration(limits.maxTtl)} (--max-ttl)`,
  );
}

function checkBytes(field: string, bytes: number, limit: number, flag: string): void {
  if (bytes <= limit) return;
  throw invalid(
    field,
    `${bytes} bytes is over the limit of ${limit} (${formatBytes(limit)}); send less, or raise ${flag}`,
    "TOO_LARGE",
  );
}

/** Refuses a head whose target, reach or headers are malformed. Who may send it is judged elsewhere. */
export function checkForm(message: Message, limits: Pick<MessageLimits, "maxTopic">): void {
  if (message.broadcast !== undefined) checkBroadcast(message, message.broadcast, limits.maxTopic);
  else checkTarget(message);
  const short = {
    message_id: message.messageId,
    correlation_id: message.correlationId,
    content_type: message.contentType,
    idempotency_key: message.idempotencyKey,
    replace_key: message.replaceKey,
    order_key: message.orderKey,
    instance: message.instance,
    tenant: message.tenant,
  };
  for (const [field, text] of Object.entries(short)) checkShort(field, text);
  for (const name of [...Object.keys(message.headers), ...Object.keys(message.amqp?.headers ?? {})]) {
    checkShort("headers", name);
    if (isOwnedHeader(name))
      throw invalid("headers", `${quote(name)} is written by Fairlead; set the message's own field instead`);
  }
}

export function checkShort(field: string, text: string): void {
  if (text === "" || Buffer.byteLength(text) <= SHORT_TEXT_BYTES) return;
  throw invalid(field, `${quote(text)} is over the limit of ${SHORT_TEXT_BYTES} bytes`, "TOO_LARGE");
}

function checkTarget({ target, capabilities, scope }: Message): void {
  if (scope === Scope.BROADCAST)
    throw invalid("broadcast", "the scope is BROADCAST, so give a topic and at least one area");
  if (target === undefined) throw invalid("target", "missing; give a target, or a broadcast's topic and areas");
  checkSite(target.site, "target.site");
  const byCapability = capabilities !== undefined && capabilities.required.length + capabilities.optional.length > 0;
  if (target.adapter !== "" || !byCapability) checkAdapterName(target.adapter, tierOf(target.site), "target.adapter");
}

function checkBroadcast({ target, scope }: Message, broadcast: Broadcast, maxTopicBytes: number): void {
  const { topic, vessel, central, cloud } = broadcast;
  if (target !== undefined) throw invalid("target", "a broadcast has no target; give one or the other");
  if (scope !== Scope.BROADCAST && scope !== Scope.UNSPECIFIED)
    throw invalid("scope", "a broadcast's scope is BROADCAST");
  if (topic === "") throw invalid("broadcast.topic", "missing; give words joined by dots, such as fleet.status");
  checkBytes("broadcast.topic", Buffer.byteLength(topic), maxTopicBytes, "--max-topic");
  if (hasWildcard(topic))
    throw invalid("broadcast.topic", `${quote(topic)} has a wildcard; * and # are for subscriptions only`);
  if (isSystemTopic(topic))
    throw invalid("broadcast.topic", `only Fairlead itself sends on ${topic}; choose another topic`);
  if (![vessel, central, cloud].some(reaches)) {
    throw invalid(
      "broadcast",
      "it reaches no tier; set at least one of the areas vessel, central and cloud to LOCAL or WIDE",
    );
  }
}
