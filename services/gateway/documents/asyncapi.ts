import { Header, HIGH_PRIORITY, inboxName, PORTAL_EXCHANGE } from "../../../lib/amqp/names.ts";
import { type InboxKind, inboxQueue } from "../../../lib/routing/queue.ts";
import { VERSION } from "../../../lib/version.ts";
import type { JsonSchema } from "../json/shape.ts";

type HeaderName = keyof typeof Header;

const text = (description: string, ...words: string[]): JsonSchema => ({
  type: "string",
  description,
  enum: words.length > 0 ? words : undefined,
});
const count = (description: string): JsonSchema => ({ type: ["integer", "string"], description });
const list = (description: string): JsonSchema => ({ type: "array", items: { type: "string" }, description });

const SITE_TYPES = ["vessel", "central", "abs-cloud"];
const AREAS = ["NONE", "LOCAL", "WIDE"];
const SCOPES = ["BROADCAST", "LINEAR", "REQUEST", "RESPONSE", "IN_STREAM", "OUT_STREAM", "OTHER", "UNKNOWN"];
const CAUSES = ["BAD_APP", "BAD_SITE", "BAD_TENANT", "EXPIRED", "REJECTED", "OVERFLOW", "OTHER", "UNKNOWN"];

/** By its type, this has an entry for every header that the bridge knows. */
const HEADERS: Record<HeaderName, JsonSchema> = {
  sourceType: text("The tier of the sender's site.", ...SITE_TYPES),
  sourceId: text("The sender's vessel."),
  sourceAdapter: text("The sender's registered name."),
  targetType: text("The tier of the target's site.", ...SITE_TYPES),
  targetId: text("The target's vessel. Only a vessel needs an id."),
  targetAdapter: text("The target's registered name. Leave it out to have the site pick by capability."),
  scope: text("The message's part in a conversation. A broadcast must say BROADCAST.", ...SCOPES),
  topic: text("A broadcast's topic: words joined by dots, without wildcards."),
  areaVessel: text("LOCAL is the sending vessel, WIDE every vessel of the fleet. Left out: NONE.", ...AREAS),
  areaCentral: text("LOCAL and WIDE both reach Central. Left out: NONE.", ...AREAS),
  areaCloud: text("LOCAL and WIDE both reach the cloud. Left out: NONE.", ...AREAS),
  requestFeedback: text("TRUE asks for a notice if this direct message fails.", "TRUE", "FALSE"),
  seq: count("Position in a stream."),
  delay: count("Milliseconds to hold the message at its source."),
  id: text("Set by Fairlead: the message's id, the same on every redelivery."),
  storedAt: count("Set by Fairlead: when the message entered this inbox."),
  priority: text("Which messages this one may overtake.", "low", "normal", "high"),
  tenant: text("At the cloud, the fleet that the message comes from or goes to."),
  instance: text("The one instance of the target that should get the message."),
  possibleRepeat: text("Set by Fairlead: the message may also have arrived under another id.", "TRUE"),
  idempotencyKey: text("Makes a repeated publish harmless."),
  replaceKey: text("A newer message with the same sender, target and key replaces this one while it waits."),
  orderKey: text("gRPC consumers handle messages that share this key one at a time."),
  capabilities: list("What the adapter that the target site picks must be able to do."),
  optionalCapabilities: list("What makes an adapter score higher in that choice."),
  noticeCause: text("Why the message failed.", ...CAUSES),
  noticeDetail: text("The same in words, with the mend."),
  noticeSite: text("The site whose ledger holds it."),
  noticeId: text("The id that Fairlead gave it."),
  noticeMessageId: text("Its `message_id` property, or else the id that Fairlead gave it."),
  noticeTarget: text("Its target, as `<site>/<adapter>`."),
};

const NAMES = Object.keys(Header) as HeaderName[];
const OF_NOTICES = NAMES.filter((name) => name.startsWith("notice"));
const OF_BROADCASTS: HeaderName[] = ["topic", "areaVessel", "areaCentral", "areaCloud"];
const OF_DIRECT = NAMES.filter((name) => /^target|capabilities|requestFeedback|instance/i.test(name));

const PROPERTIES =
  "The properties `message_id`, `correlation_id` and `content_type` and all other headers are kept end to end. " +
  `\`expiration\` is the time to live, and a \`priority\` of ${HIGH_PRIORITY} or more is high.`;

const INBOXES: Record<InboxKind, { message: string; description: string }> = {
  direct: { message: "direct", description: "Messages addressed to the adapter. Needs `Direct.Enable`." },
  broadcast: { message: "broadcast", description: "Broadcasts that match its topics. Needs `Broadcast.Enable`." },
  feedback: { message: "notice", description: "Notices of its failed messages. Needs `Direct.EnableFeedback`." },
};

/** The AsyncAPI 3.0 document of the exchange and queues, from the point of view of an adapter. */
export function asyncApiDocument(): object {
  const messages = (...names: string[]): object =>
    Object.fromEntries(names.map((name) => [name, { $ref: `#/components/messages/${name}` }]));
  const channels: Record<string, object> = {
    portal: {
      address: PORTAL_EXCHANGE,
      description: "The exchange that every adapter publishes to, with any routing key.",
      messages: messages("direct", "broadcast"),
      bindings: { amqp: { is: "routingKey", exchange: { name: PORTAL_EXCHANGE, durable: true } } },
    },
  };
  const operations: Record<string, object> = {
    publish: { action: "send", channel: { $ref: "#/channels/portal" }, bindings: { amqp: { deliveryMode: 2 } } },
  };
  for (const [kind, { message, description }] of Object.entries(INBOXES)) {
    const address = inboxName(inboxQueue(kind as InboxKind, "{adapter}"));
    channels[`${kind}Inbox`] = {
      address,
      description,
      parameters: { adapter: { description: "The adapter's registered name." } },
      messages: messages(message),
      bindings: { amqp: { is: "queue", queue: { name: address, durable: true, exclusive: false, autoDelete: false } } },
    };
    operations[`${kind}Receive`] = {
      action: "receive",
      channel: { $ref: `#/channels/${kind}Inbox` },
      bindings: { amqp: { ack: true } },
    };
  }
  return {
    asyncapi: "3.0.0",
    info: {
      title: "An adapter of Fairlead, over AMQP",
      version: VERSION,
      description: "For a site that runs with `--rabbitmq`. Header values are read in any letter case.",
    },
    defaultContentType: "application/octet-stream",
    servers: {
      rabbitmq: {
        host: "{host}",
        protocol: "amqp",
        protocolVersion: "0.9.1",
        variables: { host: { description: "The site's RabbitMQ.", default: "localhost:5672" } },
      },
    },
    channels,
    operations,
    components: {
      messages: {
        direct: message(
          "A message for one adapter.",
          ["sourceAdapter", "targetType"],
          [...OF_NOTICES, ...OF_BROADCASTS],
        ),
        broadcast: message(
          "A message for every subscriber in reach.",
          ["sourceType", "sourceAdapter", "scope", "topic"],
          [...OF_NOTICES, ...OF_DIRECT],
        ),
        notice: message("Says why a direct message failed.", ["noticeCause", "noticeMessageId"], OF_BROADCASTS),
      },
    },
  };
}

function message(summary: string, required: HeaderName[], absent: HeaderName[]): object {
  const present = NAMES.filter((name) => !absent.includes(name));
  return {
    summary,
    description: PROPERTIES,
    headers: {
      type: "object",
      required: required.map((name) => Header[name]),
      properties: Object.fromEntries(present.map((name) => [Header[name], HEADERS[name]])),
    },
    payload: { type: "string", format: "binary", description: "Opaque bytes." },
  };
}
