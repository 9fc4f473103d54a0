import {
  create,
  type DescMessage,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { asBuffer, NO_BYTES } from "../lib/bytes.ts";
import { FairleadError, invalid, messageOf } from "../lib/errors.ts";
import { checkText } from "./options.ts";

/** Turns bodies into bytes and back. `decode` throws to say that a body is not valid. */
export interface Serializer<Decoded = unknown, Encodable = Decoded> {
  readonly contentType: string;
  encode(value: Encodable): Uint8Array;
  decode(bytes: Uint8Array): Decoded;
}

const utf8 = new TextDecoder("utf-8", { fatal: true });
const utf8WithBom = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** JSON. `check` sees each parsed body, and gives it back typed or throws, as a schema library's `parse` does. */
export function json<T = unknown>(check?: (value: unknown) => T): Serializer<T> {
  return {
    contentType: "application/json",
    encode: (value) => Buffer.from(JSON.stringify(value) ?? ""),
    decode(body) {
      const value = JSON.parse(utf8.decode(body));
      return check === undefined ? value : check(value);
    },
  };
}

/** UTF-8 text. */
export function text(): Serializer<string> {
  return {
    contentType: "text/plain",
    encode: (value) => Buffer.from(checkText("body", value)),
    decode: (body) => utf8WithBom.decode(body),
  };
}

/** The bytes as they are. */
export function bytes(): Serializer<Uint8Array> {
  return {
    contentType: "application/octet-stream",
    encode(value) {
      if (value instanceof Uint8Array) return value;
      throw invalid("body", "give a Uint8Array or a Buffer");
    },
    decode: asBuffer,
  };
}

/** Binary protobuf, by a schema that protoc-gen-es generated. */
export function protobuf<Schema extends DescMessage>(
  schema: Schema,
): Serializer<MessageShape<Schema>, MessageInitShape<Schema>> {
  return {
    contentType: "application/x-protobuf",
    encode: (value) => toBinary(schema, create(schema, value)),
    decode: (body) => fromBinary(schema, body),
  };
}

export type AnySerializer = Serializer<unknown, never>;

const [JSON_BODY, TEXT_BODY, RAW_BODY] = [json(), text(), bytes()];

/** For a sender that names no serializer. */
export function serializerFor(value: unknown): AnySerializer {
  return value instanceof Uint8Array ? RAW_BODY : typeof value === "string" ? TEXT_BODY : JSON_BODY;
}

export function encodeBody(value: unknown, serializer: AnySerializer): Uint8Array {
  try {
    return value === undefined ? NO_BYTES : serializer.encode(value as never);
  } catch (error) {
    if (error instanceof FairleadError) throw error;
    throw invalid("body", `it cannot be written as ${serializer.contentType}: ${messageOf(error)}`);
  }
}

/** Without a serializer, the content type decides: JSON is parsed, text is a string, and the rest stays bytes. */
export function decodeBody(body: Uint8Array, contentType: string, given: AnySerializer | undefined): unknown {
  const serializer = given ?? serializerOf(contentType);
  if (given === undefined && serializer === JSON_BODY && body.length === 0) return undefined;
  try {
    return serializer.decode(body);
  } catch (error) {
    const problem = `the body does not decode as ${serializer.contentType}: ${messageOf(error)}`;
    throw new FairleadError("INVALID_ARGUMENT", problem, { reason: "UNDECODABLE", cause: error });
  }
}

function serializerOf(contentType: string): AnySerializer {
  if (/^[^;]*[/+]json\s*(;|$)/i.test(contentType)) return JSON_BODY;
  return /^text\//i.test(contentType) && !/charset="?(?!"?utf-?8)/i.test(contentType) ? TEXT_BODY : RAW_BODY;
}
