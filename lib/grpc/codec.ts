import {
  create,
  type DescMessage,
  type DescMethod,
  fromBinary,
  type MessageInitShape,
  type MessageShape,
  toBinary,
} from "@bufbuild/protobuf";
import { asBuffer } from "../bytes.ts";
import { FairleadError, messageOf } from "../errors.ts";

/** A message to send: its fields, or its bytes where a hot path has encoded it already. */
export type Outgoing<Schema extends DescMessage> = MessageInitShape<Schema> | Uint8Array;

export function encode<Schema extends DescMessage>(schema: Schema, value: Outgoing<Schema>): Buffer {
  return asBuffer(value instanceof Uint8Array ? value : toBinary(schema, create(schema, value)));
}

/** Decodes what a caller sent, and refuses it as INVALID_ARGUMENT if it is not that message. */
export function decode<Schema extends DescMessage>(schema: Schema, bytes: Uint8Array): MessageShape<Schema> {
  try {
    return fromBinary(schema, bytes);
  } catch (error) {
    throw new FairleadError("INVALID_ARGUMENT", `not a valid ${schema.typeName}: ${messageOf(error)}`, {
      reason: "MALFORMED",
    });
  }
}

export function pathOf(method: DescMethod): string {
  return `/${method.parent.typeName}/${method.name}`;
}

/** grpc-js moves bytes only; encoding happens in our own code, where a failure gets a proper status. */
export const passThrough = (bytes: Buffer): Buffer => bytes;
