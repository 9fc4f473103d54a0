import { type DescField, type DescMessage, isFieldSet, type MessageShape } from "@bufbuild/protobuf";
import { FeatureSet_FieldPresence, type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";

/** Causes are written in capitals everywhere; other words, such as a link's state, in lower case. */
const IN_CAPITALS = "fairlead.v1.Cause";

/**
 * A report as scripts want it: every field present, 64-bit integers as numbers, enums as short words, times as
 * ISO 8601, and null for what is unknown. For messages without maps, bytes or oneofs.
 */
export function plainJson<Schema extends DescMessage>(
  schema: Schema,
  message: MessageShape<Schema>,
): Record<string, unknown> {
  const entries = schema.fields.map((field) => {
    const value = (message as Record<string, unknown>)[field.localName];
    if (Array.isArray(value)) return [field.jsonName, value.map((each) => plainValue(field, each))];
    const unknown = field.presence === FeatureSet_FieldPresence.EXPLICIT && !isFieldSet(message, field);
    return [field.jsonName, unknown ? null : plainValue(field, value)];
  });
  return Object.fromEntries(entries);
}

function plainValue(field: DescField, value: unknown): unknown {
  if (field.message?.typeName === "google.protobuf.Timestamp") return timestampDate(value as Timestamp).toISOString();
  if (field.message !== undefined) return plainJson(field.message, value as MessageShape<DescMessage>);
  if (field.enum === undefined) return typeof value === "bigint" ? Number(value) : value;
  if (value === 0) return null;
  const word = field.enum.value[value as number]?.localName ?? "UNKNOWN";
  return field.enum.typeName === IN_CAPITALS ? word : word.toLowerCase();
}
