import { type AmqpValue, Area, type Message, Priority, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { duration, plural } from "./format.ts";

export type Field = [name: string, value: string];

/** Those of a message's own fields that are set. */
export function fieldsOf(message: Message): Field[] {
  const { broadcast, capabilities } = message;
  const areas = (["vessel", "central", "cloud"] as const).flatMap((tier) =>
    broadcast !== undefined && broadcast[tier] > Area.NONE ? [`${tier} ${Area[broadcast[tier]]}`] : [],
  );
  const fields: [string, string | false | undefined][] = [
    ["Id", message.id],
    ["From", formatAddress(message.source)],
    ["To", formatAddress(message.target)],
    ["Topic", broadcast?.topic],
    ["Reach", areas.join(", ")],
    ["Tenant", message.tenant],
    ["Message id", message.messageId],
    ["Correlation id", message.correlationId],
    ["Content type", message.contentType],
    ["Scope", message.scope !== Scope.UNSPECIFIED && Scope[message.scope]],
    ["Priority", message.priority !== Priority.UNSPECIFIED && Priority[message.priority]],
    ["Time to live", message.ttlMs !== undefined && (message.ttlMs === 0n ? "ran out" : duration(message.ttlMs))],
    ["Sequence", message.seq?.toString()],
    ["Feedback", message.requestFeedback && "requested"],
    ["Idempotency key", message.idempotencyKey],
    ["Replace key", message.replaceKey],
    ["Order key", message.orderKey],
    ["Instance", message.instance],
    ["Needs", capabilities?.required.join(", ")],
    ["Prefers", capabilities?.optional.join(", ")],
    ["Possible repeat", message.possibleRepeat && "yes"],
  ];
  return fields.filter((field): field is Field => Boolean(field[1]));
}

/** The sender's own headers and AMQP properties, by name. */
export function headersOf({ headers, amqp }: Message): Field[] {
  const typed = [...Object.entries(amqp?.headers ?? {}), ...Object.entries(amqp?.properties ?? {})];
  return [...Object.entries(headers), ...typed.map(([name, value]): Field => [name, amqpText(value)])].sort(
    ([a], [b]) => a.localeCompare(b),
  );
}

function amqpText({ kind }: AmqpValue): string {
  switch (kind.case) {
    case undefined:
      return "void";
    case "binary":
      return plural(kind.value.length, "byte");
    case "decimal":
      return String(kind.value.digits / 10 ** kind.value.places);
    case "list":
      return `[${kind.value.values.map(amqpText).join(", ")}]`;
    case "table":
      return `{${Object.entries(kind.value.fields)
        .map(([name, value]) => `${name}: ${amqpText(value)}`)
        .join(", ")}}`;
    default:
      return String(kind.value);
  }
}
