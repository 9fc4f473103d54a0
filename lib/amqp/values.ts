import { create } from "@bufbuild/protobuf";
import { type AmqpValue, AmqpValueSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { asBuffer } from "../bytes.ts";
import { invalid } from "../errors.ts";

/** Protobuf decoders stop at a depth of 100, and each table takes three levels. */
const MAX_NESTING = 30;
const MAX_INT64 = 2n ** 63n - 1n;
const MAX_UINT64 = 2n ** 64n - 1n;

/** amqplib's way to name a value's type. */
interface Typed {
  "!": string;
  value: unknown;
}

function isTyped(value: object): value is Typed {
  return Object.hasOwn(value, "!");
}

/** Reads a field value as amqplib decodes it. `name` is the header's, for errors. */
export function readValue(value: unknown, name: string, depth = 0): AmqpValue {
  return { $typeName: AmqpValueSchema.typeName, kind: readKind(value, name, depth) };
}

function readKind(value: unknown, name: string, depth: number): AmqpValue["kind"] {
  if (typeof value === "string") return { case: "text", value };
  if (typeof value === "boolean") return { case: "flag", value };
  if (typeof value === "number") {
    // amqplib rounds the largest 64-bit integer up to 2^63.
    if (!Number.isInteger(value) || Math.abs(value) > 2 ** 63 || Object.is(value, -0)) return { case: "real", value };
    return { case: "integer", value: least(BigInt(value), MAX_INT64) };
  }
  if (value === null || typeof value !== "object") return { case: undefined };
  if (value instanceof Uint8Array) return { case: "binary", value: Buffer.from(value) };
  if (depth >= MAX_NESTING) throw invalid(name, `nested more than ${MAX_NESTING} deep; flatten it`);
  const read = (inner: unknown): AmqpValue => readValue(inner, name, depth + 1);
  if (Array.isArray(value))
    return create(AmqpValueSchema, { kind: { case: "list", value: { values: value.map(read) } } }).kind;
  if (isTyped(value) && value["!"] === "timestamp")
    return { case: "timestamp", value: least(BigInt(value.value as number), MAX_UINT64) };
  if (isTyped(value) && value["!"] === "decimal")
    return create(AmqpValueSchema, { kind: { case: "decimal", value: value.value as { places: number } } }).kind;
  const fields = mapValues((isTyped(value) ? value.value : value) as Record<string, unknown>, read);
  return create(AmqpValueSchema, { kind: { case: "table", value: { fields } } }).kind;
}

/** A field value as amqplib encodes it. */
export function writeValue({ kind }: AmqpValue): unknown {
  switch (kind.case) {
    case "text":
    case "flag":
      return kind.value;
    case "binary":
      return asBuffer(kind.value);
    case "integer":
      return Number.isSafeInteger(Number(kind.value)) ? Number(kind.value) : { "!": "long", value: kind.value };
    case "real":
      // RabbitMQ closes the connection on a double that is not finite.
      if (!Number.isFinite(kind.value)) throw invalid("headers", `RabbitMQ cannot carry the number ${kind.value}`);
      return { "!": "double", value: kind.value };
    case "timestamp":
      return { "!": "timestamp", value: kind.value };
    case "decimal":
      return { "!": "decimal", value: { places: kind.value.places, digits: kind.value.digits } };
    case "list":
      return kind.value.values.map(writeValue);
    case "table":
      return { "!": "table", value: mapValues(kind.value.fields, writeValue) };
    default:
      return null;
  }
}

/** A string, bytes, a boolean or a number as text; undefined for void and for anything with parts. */
export function textOf(value: unknown): string | undefined {
  if (typeof value === "string") return value;
  if (typeof value === "number" || typeof value === "boolean") return String(value);
  return value instanceof Uint8Array ? asBuffer(value).toString() : undefined;
}

function mapValues<From, To>(table: Record<string, From>, convert: (value: From) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(table).map(([key, value]) => [key, convert(value)]));
}

function least(a: bigint, b: bigint): bigint {
  return a < b ? a : b;
}
