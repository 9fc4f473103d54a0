import type { Message } from "../../gen/fairlead/v1/message_pb.ts";
import { NO_BYTES } from "../bytes.ts";
import { Head, type HeadCache } from "./head.ts";
import type { Draft } from "./parcel.ts";
import { BYTES, bytesFieldSize, FieldReader, type FieldWriter, VARINT, varintSize } from "./wire.ts";

// An encoded Message is its four own fields and its head, end to end, so it is split and joined without decoding.
const ID = 1;
const BODY = 2;
const TTL_MS = 3;
const DELAY_MS = 4;

/** A message in parts. `id` is empty on one that is yet to be published. */
export interface MessageParts extends Draft {
  readonly id: string;
}

export function partsOf(message: Message): MessageParts {
  const { id, body, ttlMs, delayMs } = message;
  return {
    id,
    head: Head.of(message),
    body,
    ttlMs: ttlMs === undefined ? undefined : Number(ttlMs),
    delayMs: Number(delayMs),
  };
}

/** Splits the encoded Message that lies between `start` and `end`. The body is a view on `source`. */
export function splitMessage(source: Buffer, start: number, end: number, heads: HeadCache): MessageParts {
  let id = "";
  let body = NO_BYTES;
  let ttlMs: number | undefined;
  let delayMs = 0;
  let headStart = -1;
  let headEnd = -1;
  let scattered: Buffer[] | undefined;
  for (const field = new FieldReader(source, start, end); field.next(); ) {
    if (field.is(BODY, BYTES)) body = field.bytes();
    else if (field.is(ID, BYTES)) id = field.text();
    else if (field.is(TTL_MS, VARINT)) ttlMs = field.value;
    else if (field.is(DELAY_MS, VARINT)) delayMs = field.value;
    else if (field.number > DELAY_MS) {
      if (field.start !== headEnd) {
        // Encoders write fields in order, but need not.
        if (headStart >= 0) {
          scattered ??= [];
          scattered.push(source.subarray(headStart, headEnd));
        }
        headStart = field.start;
      }
      headEnd = field.end;
    }
  }
  const head = scattered
    ? heads.get(Buffer.concat([...scattered, source.subarray(headStart, headEnd)]))
    : heads.get(source, headStart, headEnd);
  return { id, head, body, ttlMs, delayMs };
}

export function encodedSize({ id, head, body, ttlMs, delayMs }: MessageParts): number {
  return (
    (id === "" ? 0 : bytesFieldSize(id.length)) +
    bytesFieldSize(body.length) +
    (ttlMs === undefined ? 0 : 1 + varintSize(ttlMs)) +
    (delayMs === 0 ? 0 : 1 + varintSize(delayMs)) +
    head.bytes.length
  );
}

/** Writes the parts as a Message in field `number`. */
export function writeMessage(writer: FieldWriter, number: number, parts: MessageParts): void {
  writer.open(number, encodedSize(parts));
  if (parts.id !== "") writer.ascii(ID, parts.id);
  writer.bytes(BODY, parts.body);
  if (parts.ttlMs !== undefined) writer.varint(TTL_MS, parts.ttlMs);
  if (parts.delayMs !== 0) writer.varint(DELAY_MS, parts.delayMs);
  writer.raw(parts.head.bytes);
}
