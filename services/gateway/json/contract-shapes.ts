import { isUtf8 } from "node:buffer";
import { type DescField, type DescMessage, type MessageInitShape, ScalarType } from "@bufbuild/protobuf";
import { TimestampSchema } from "@bufbuild/protobuf/wkt";
import { AmqpValueSchema, MessageSchema } from "../../../gen/fairlead/v1/message_pb.ts";
import { asBuffer } from "../../../lib/bytes.ts";
import { invalid } from "../../../lib/errors.ts";
import { BASE64, COUNT, FLAG, integer, oneOf, REAL, TEXT, TIME } from "./scalars.ts";
import { type Field, type Fields, listOf, mapOf, type Shape, type Struct, struct } from "./shape.ts";

const SIGNED_64 = integer(-(2n ** 63n), 2n ** 63n - 1n, BigInt);
const SCALARS: Partial<Record<ScalarType, Shape<unknown>>> = {
  [ScalarType.STRING]: TEXT,
  [ScalarType.BOOL]: FLAG,
  [ScalarType.BYTES]: BASE64,
  [ScalarType.DOUBLE]: REAL,
  [ScalarType.FLOAT]: REAL,
  [ScalarType.UINT32]: COUNT,
  [ScalarType.INT32]: integer(-(2n ** 31n), 2n ** 31n - 1n, Number),
  [ScalarType.UINT64]: integer(0n, 2n ** 64n - 1n, BigInt),
  [ScalarType.INT64]: SIGNED_64,
  [ScalarType.SINT64]: SIGNED_64,
};

/** Numbers that senders choose freely, so that some have no exact JSON number. */
const ANY_NUMBER: DescField[] = [
  MessageSchema.field.seq,
  AmqpValueSchema.field.integer,
  AmqpValueSchema.field.timestamp,
  AmqpValueSchema.field.real,
];

const shapes = new Map<DescMessage, Struct<unknown>>();

/**
 * The JSON form of a message of the contracts. It is protobuf's own, made plainer: whole numbers are numbers, enum
 * values have no prefix, and a body is `text` or `base64`.
 */
export function shapeOf<Desc extends DescMessage>(desc: Desc): Struct<MessageInitShape<Desc>> {
  let shape = shapes.get(desc);
  if (shape === undefined) {
    // Entered before its fields are, since a message may hold itself.
    shape = struct(desc.name, desc, []);
    shapes.set(desc, shape);
    shape.fields.push(...desc.fields.flatMap(jsonFields));
  }
  return shape as Struct<MessageInitShape<Desc>>;
}

/** A message's fields, less those that a route takes from elsewhere. */
export function fieldsOf(desc: DescMessage, ...except: string[]): Field[] {
  return shapeOf(desc).fields.filter(({ name }) => !except.includes(name));
}

function jsonFields(field: DescField): Field[] {
  const { localName: name, oneof } = field;
  if (name === "body" && field.scalar === ScalarType.BYTES) return BODY_FIELDS;
  const item = itemShape(field);
  const shape = field.fieldKind === "list" ? listOf(item) : field.fieldKind === "map" ? mapOf(item) : item;
  const common = { name, shape: shape as Shape<unknown>, about: field, repeats: field.fieldKind === "list" };
  if (oneof !== undefined) {
    const get = (value: Fields): unknown => {
      const chosen = value[oneof.localName] as { case?: string; value?: unknown };
      return chosen.case === name ? chosen.value : undefined;
    };
    const set = (value: Fields, given: unknown, path: string): void => {
      if (oneof.localName in value) throw invalid(path, "a value has one type; keep one");
      value[oneof.localName] = { case: name, value: given };
    };
    return [{ ...common, get, set }];
  }
  if (field.proto.proto3Optional || field.fieldKind === "message" || field.fieldKind === "enum") return [common];
  // Most of a message's fields are empty, and would outweigh its body.
  if (field.parent === MessageSchema) return [{ ...common, get: (value) => unlessEmpty(value[name]) }];
  return [{ ...common, always: true }];
}

function itemShape(field: DescField): Shape<unknown> {
  if (field.message === TimestampSchema) return TIME;
  if (field.message !== undefined) return shapeOf(field.message);
  if (field.enum !== undefined) {
    const stated = field.enum.values.filter(({ number }) => number !== 0);
    return oneOf(Object.fromEntries(stated.map(({ localName, number }) => [localName, number])));
  }
  const shape = SCALARS[field.scalar as ScalarType];
  if (shape === undefined) throw new Error(`${field} has no JSON form`);
  return ANY_NUMBER.includes(field)
    ? { ...shape, schema: (book) => ({ type: [shape.schema(book).type, "string"] }) }
    : shape;
}

function unlessEmpty(value: unknown): unknown {
  return value && (typeof value !== "object" || Object.keys(value).length > 0) ? value : undefined;
}

function setBody(value: Fields, body: Uint8Array, path: string): void {
  if ("body" in value) throw invalid(path, "give the body as text or as base64, not both");
  value.body = body;
}

/** JSON spends six bytes on a control character, so a body that has any is better off in base64. */
function textOf(body: Uint8Array): string | undefined {
  const text = isUtf8(body) ? asBuffer(body).toString() : undefined;
  return text === undefined || /[^\P{Cc}\t\n\r]/u.test(text) ? undefined : text;
}

const BODY_FIELDS: Field[] = [
  {
    name: "text",
    shape: TEXT,
    about: "The body, where it is UTF-8 text. An empty body has neither this nor `base64`.",
    get: ({ body }) => textOf(body as Uint8Array) || undefined,
    set: (value, text, path) => setBody(value, Buffer.from(text as string), path),
  },
  {
    name: "base64",
    shape: BASE64,
    about: "The body, where it is not UTF-8, or holds control characters other than tabs and line ends.",
    get: ({ body }) => (textOf(body as Uint8Array) === undefined ? body : undefined),
    set: (value, bytes, path) => setBody(value, bytes as Uint8Array, path),
  },
];
