import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import { type Batch, BatchSchema, type Payload, PayloadSchema } from "../../../gen/fairlead/v1/sync_pb.ts";
import { asBuffer } from "../../../lib/bytes.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { Head, HeadCache } from "../../../lib/message/head.ts";
import { isOrigin, type Parcel, RANKS, type Rank, remainingMs } from "../../../lib/message/parcel.ts";
import { bytesFieldSize, FieldWriter } from "../../../lib/message/wire.ts";
import { DAY_MS, MIB } from "../../../lib/units.ts";
import { violation } from "./wire.ts";

export const MAX_BATCH_MESSAGES = 4096;
/** A batch's heads and bodies with each head counted for every message that has it. */
const MAX_EXPANDED_BYTES = 4 * MIB;
const MAX_SERIAL = 10 ** 15 - 1;
const MAX_SERIAL_STEP = 2 ** 31 - 1;
const MAX_TTL_MS = 3651 * DAY_MS;

/** A message and its place in a lane. */
export type Numbered = Parcel & { readonly position: number };

export interface PiecePart {
  offset: number;
  checksum: number;
  data: Uint8Array;
}

/** Whole messages of one epoch. With `piece`, the one message that it opens, or none if it follows on. */
export function encodePayload(
  rank: Rank,
  epoch: string,
  messages: readonly Numbered[],
  nowMs: number,
  piece?: PiecePart,
): Uint8Array {
  const batch = messages.length === 0 ? undefined : batchOf(epoch, messages, nowMs);
  if (batch === undefined || piece !== undefined) {
    return toBinary(PayloadSchema, create(PayloadSchema, { lane: rank, batch, piece }));
  }
  // The bodies are the last field, so they are copied once, straight into place.
  const front = toBinary(BatchSchema, batch);
  const bodyBytes = batch.bodySizes.reduce((sum, size) => sum + size, 0);
  const batchBytes = front.length + bytesFieldSize(bodyBytes);
  const writer = new FieldWriter(batchBytes + 16).varint(PayloadSchema.field.lane.number, rank);
  writer.open(PayloadSchema.field.batch.number, batchBytes).raw(front).open(BatchSchema.field.bodies.number, bodyBytes);
  for (const { body } of messages) writer.raw(body as Uint8Array);
  return writer.finish();
}

function batchOf(epoch: string, messages: readonly Numbered[], nowMs: number): Batch {
  let position = (messages[0] as Numbered).position;
  const batch = create(BatchSchema, { epoch, firstPosition: BigInt(position) });
  const heads = new Map<Head, number>();
  const origins = new Map<string, { index: number; next: number }>();
  let ttlCode = 0;
  for (const message of messages) {
    if (!heads.has(message.head)) heads.set(message.head, batch.heads.push(message.head.bytes) - 1);
    let origin = origins.get(message.origin);
    if (origin === undefined || Math.abs(message.serial - origin.next) > MAX_SERIAL_STEP) {
      origin = { index: batch.origins.push(message.origin) - 1, next: message.serial };
      origins.set(message.origin, origin);
      batch.firstSerials.push(BigInt(message.serial));
    }
    const code = (remainingMs(message, nowMs) ?? -1) + 1;
    batch.headIndexes.push(heads.get(message.head) as number);
    batch.originIndexes.push(origin.index);
    batch.serialSteps.push(message.serial - origin.next);
    batch.positionSteps.push(message.position - position);
    batch.ttlSteps.push(code === ttlCode ? 0n : BigInt(code - ttlCode));
    batch.bodySizes.push(message.body.length);
    origin.next = message.serial + 1;
    position = message.position + 1;
    ttlCode = code;
  }
  for (const column of [
    batch.headIndexes,
    batch.originIndexes,
    batch.serialSteps,
    batch.positionSteps,
    batch.ttlSteps,
  ]) {
    while (column.length > 0 && !column[column.length - 1]) column.pop();
  }
  return batch;
}

export interface Cargo {
  rank: Rank;
  epoch: string;
  /** With a piece there is at most one, and its body is empty. */
  messages: Numbered[];
  /** With a piece that opens a message: the size of its whole body. */
  wholeBytes: number;
  piece: PiecePart | undefined;
}

/** Reads what a data frame inflated to, and trusts nothing in it. Bodies are views on `bytes`. */
export function decodePayload(bytes: Buffer, heads: HeadCache, nowMs: number): Cargo {
  let payload: Payload;
  try {
    payload = fromBinary(PayloadSchema, bytes, { readUnknownFields: false });
  } catch (error) {
    throw violation(`payload: ${messageOf(error)}`);
  }
  const { batch, piece } = payload;
  const rank = RANKS.find((each) => each === (payload.lane as number));
  if (rank === undefined) throw violation(`lane: ${payload.lane} is not one of the four`);
  if (batch === undefined && piece === undefined) throw violation("payload: it has neither a batch nor a piece");
  if (batch === undefined) return { rank, epoch: "", messages: [], wholeBytes: 0, piece };
  const count = batch.bodySizes.length;
  const most = piece === undefined ? MAX_BATCH_MESSAGES : 1;
  if (count < 1 || count > most) throw violation(`body_sizes: ${count} messages, where 1 to ${most} may be`);
  if (batch.heads.length > count || batch.origins.length > count)
    throw violation("batch: more heads or origins than messages");
  if (!/^\w{1,32}$/.test(batch.epoch)) throw violation("epoch: it must be 1 to 32 letters and digits");
  if (!batch.origins.every(isOrigin)) throw violation("origins: each must be 9 to 64 of a-z and 0-9");
  const messages = messagesOf(batch, piece === undefined, heads, nowMs);
  return { rank, epoch: batch.epoch, messages, wholeBytes: batch.bodySizes[0] as number, piece };
}

function messagesOf(batch: Batch, withBodies: boolean, cache: HeadCache, nowMs: number): Numbered[] {
  const heads = batch.heads.map((bytes) => cache.get(asBuffer(bytes)));
  const serials = batch.firstSerials.map(Number);
  const bodies = asBuffer(batch.bodies);
  let position = Number(batch.firstPosition) - 1;
  let ttlCode = 0;
  let bodyEnd = 0;
  let headBytes = 0;
  const messages = batch.bodySizes.map((size, index): Numbered => {
    const head = heads[batch.headIndexes[index] ?? 0];
    const originIndex = batch.originIndexes[index] ?? 0;
    const origin = batch.origins[originIndex];
    if (head === undefined || origin === undefined) throw violation("batch: an index points past its heads or origins");
    const serial = (serials[originIndex] ?? 0) + (batch.serialSteps[index] ?? 0);
    serials[originIndex] = serial + 1;
    position += 1 + (batch.positionSteps[index] ?? 0);
    ttlCode += Number(batch.ttlSteps[index] ?? 0);
    if (serial < 0 || serial > MAX_SERIAL || position < 1 || position > Number.MAX_SAFE_INTEGER) {
      throw violation("batch: a serial or a position is out of range");
    }
    if (ttlCode < 0 || ttlCode > MAX_TTL_MS) throw violation("ttl_steps: a TTL is negative, or over ten years");
    const bodyStart = bodyEnd;
    if (withBodies) bodyEnd += size;
    headBytes += head.bytes.length;
    const deadlineMs = ttlCode === 0 ? undefined : nowMs + ttlCode - 1;
    return { origin, serial, head, body: bodies.subarray(bodyStart, bodyEnd), deadlineMs, position };
  });
  if (bodyEnd !== bodies.length)
    throw violation(`bodies: ${bodies.length} bytes, where body_sizes add up to ${bodyEnd}`);
  if (headBytes + bodyEnd > MAX_EXPANDED_BYTES) throw violation(`batch: its messages pass ${MAX_EXPANDED_BYTES} bytes`);
  return messages;
}
