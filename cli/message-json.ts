import { isUtf8 } from "node:buffer";
import { type AmqpValue, type Message, Priority, Scope } from "../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../lib/address.ts";
import { asBuffer } from "../lib/bytes.ts";
import { causeName } from "../lib/routing/notice.ts";

/** What a message says about itself, without its id, body and TTL. What it does not set is left out. */
export function messageJson(message: Message): Record<string, unknown> {
  const { source, target, broadcast, notice, amqp, priority, scope, seq } = message;
  const whereSet = {
    target: formatAddress(target),
    topic: broadcast?.topic,
    scope: scope !== Scope.UNSPECIFIED && Scope[scope],
    priority: priority !== Priority.UNSPECIFIED && Priority[priority]?.toLowerCase(),
    tenant: message.tenant,
    messageId: message.messageId,
    correlationId: message.correlationId,
    contentType: message.contentType,
    replaceKey: message.replaceKey,
    orderKey: message.orderKey,
    possibleRepeat: message.possibleRepeat,
    properties: Object.keys(amqp?.properties ?? {}).length > 0 && tableJson(amqp?.properties ?? {}),
    cause: notice && causeName(notice.cause),
    detail: notice?.detail,
    failedAt: notice?.site,
    originalId: notice?.originalId,
    originalMessageId: notice?.originalMessageId,
    originalTarget: formatAddress(notice?.originalTarget),
  };
  return {
    source: formatAddress(source),
    headers: { ...message.headers, ...tableJson(amqp?.headers ?? {}) },
    ...Object.fromEntries(Object.entries(whereSet).filter(([, value]) => value)),
    seq: seq === undefined ? undefined : exactly(seq),
  };
}

export function bodyJson(body: Uint8Array): { text: string } | { base64: string } {
  return isUtf8(body) ? { text: asBuffer(body).toString() } : { base64: asBuffer(body).toString("base64") };
}

function tableJson(table: Record<string, AmqpValue>): Record<string, unknown> {
  return Object.fromEntries(Object.entries(table).map(([name, value]) => [name, valueJson(value)]));
}

function valueJson({ kind }: AmqpValue): unknown {
  switch (kind.case) {
    case "binary":
      return { base64: asBuffer(kind.value).toString("base64") };
    case "integer":
    case "timestamp":
      return exactly(kind.value);
    case "decimal":
      return kind.value.digits / 10 ** kind.value.places;
    case "list":
      return kind.value.values.map(valueJson);
    case "table":
      return tableJson(kind.value.fields);
    default:
      return kind.value ?? null;
  }
}

/** An integer that a JSON reader would round is written as text. */
function exactly(value: bigint): number | string {
  return Number.isSafeInteger(Number(value)) ? Number(value) : String(value);
}
