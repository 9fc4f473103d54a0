import { inboxOf, type Queue } from "../routing/queue.ts";

/** Where adapters publish, with any routing key. */
export const PORTAL_EXCHANGE = "e.cc.drex.portal";
/** Where their publishes wait for the Router. */
export const PORTAL_QUEUE = "q.fairlead.portal";
/** Catches publishes while the portal's queue or its binding is missing. */
export const UNROUTED_EXCHANGE = "e.fairlead.unrouted";
export const UNROUTED_QUEUE = "q.fairlead.unrouted";
/** Takes what RabbitMQ expires, and what an AMQP consumer rejects, on its way to the ledger. */
export const DEAD_EXCHANGE = "e.fairlead.dead";
export const DEAD_QUEUE = "q.fairlead.dead";

/** The RabbitMQ queue of an inbox. */
export function inboxName(queue: Queue): string {
  const inbox = inboxOf(queue);
  if (inbox === undefined) throw new Error(`${queue} is not an inbox`);
  return `q.cc.drex.inbox.${inbox.kind}.adapter.${inbox.adapter}`;
}

/** The inbox that a RabbitMQ queue is, if it is one. */
export function inboxOfName(name: string): Queue | undefined {
  const [, kind, adapter] = /^q\.cc\.drex\.inbox\.(direct|broadcast|feedback)\.adapter\.(.+)$/.exec(name) ?? [];
  return kind === undefined ? undefined : `${kind}/${adapter}`;
}

/** The headers that stand for fields of a Message. */
export const Header = {
  sourceType: "x.abs.site.src.type",
  sourceId: "x.abs.site.src.id",
  sourceAdapter: "x.abs.app.src.name",
  targetType: "x.abs.site.trg.type",
  targetId: "x.abs.site.trg.id",
  targetAdapter: "x.abs.app.trg.name",
  scope: "x.abs.scope",
  topic: "x.abs.topic",
  areaVessel: "x.abs.bcast.area.vessel",
  areaCentral: "x.abs.bcast.area.central",
  areaCloud: "x.abs.bcast.area.abs_cloud",
  requestFeedback: "x.abs.feedback.request",
  seq: "x.abs.seq",
  delay: "x-delay",
  id: "x.fairlead.id",
  storedAt: "x.fairlead.stored-at",
  priority: "x.fairlead.priority",
  tenant: "x.fairlead.tenant",
  instance: "x.fairlead.instance",
  possibleRepeat: "x.fairlead.possible-repeat",
  idempotencyKey: "x.fairlead.idempotency-key",
  replaceKey: "x.fairlead.replace-key",
  orderKey: "x.fairlead.order-key",
  capabilities: "x.fairlead.capabilities",
  optionalCapabilities: "x.fairlead.optional-capabilities",
  noticeCause: "x.fairlead.feedback.cause",
  noticeDetail: "x.fairlead.feedback.detail",
  noticeSite: "x.fairlead.feedback.site",
  noticeId: "x.fairlead.feedback.id",
  noticeMessageId: "x.fairlead.feedback.message-id",
  noticeTarget: "x.fairlead.feedback.target",
} as const;

/** RabbitMQ acts on these when a message is published, so they travel under other names. */
export const USER_ID_HEADER = "x.fairlead.user-id";
export const MOVED_HEADERS: ReadonlyMap<string, string> = new Map([
  ["CC", "x.fairlead.cc"],
  ["BCC", "x.fairlead.bcc"],
]);

/** RabbitMQ's own notes on a message's history in one broker. They are not carried. */
export function isBrokerHeader(name: string): boolean {
  return /^x-(death|(first|last)-death-(exchange|queue|reason)|(delivery|acquired)-count)$/.test(name);
}

/** The text properties that a Message has no field for: amqplib's name, then AMQP's. */
export const TEXT_PROPERTIES = [
  ["contentEncoding", "content_encoding"],
  ["replyTo", "reply_to"],
  ["type", "type"],
  ["appId", "app_id"],
] as const;

/** The least AMQP priority that counts as high. */
export const HIGH_PRIORITY = 5;
