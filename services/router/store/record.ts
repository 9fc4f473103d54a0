import { crc32 } from "node:zlib";
import type { Attempt, Fault } from "../../../lib/inboxes/inbox-store.ts";
import { type Head, HeadCache } from "../../../lib/message/head.ts";
import type { Body, Parcel } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import { KIB } from "../../../lib/units.ts";
import { type Blobs, StoredBody } from "./blobs.ts";

/** What only some entries carry. */
export interface Notes {
  /** The end of its delay, or of its backoff. */
  notBeforeMs?: number;
  attempts?: Attempt[];
  /** In the queue of failures: why, from which queue, and the time of day. */
  failure?: Fault & { queue?: Queue; atMs: number; bodyLost?: boolean };
  /** In a cluster's spool: the queue that it is bound for. */
  to?: Queue;
  /** In a cluster: it is a copy of a message that RabbitMQ still holds. */
  lent?: boolean;
  /** In a cluster: the `entryKey` of the entry that it was first stored as, on whichever machine. */
  key?: string;
}

/** Where and when an entry was stored. */
export interface Placing {
  readonly laneId: number;
  readonly position: number;
  /** The boot id of the Router that stored it. With the position it is unique, even across a restore or a clone. */
  readonly epoch: number;
  readonly enteredMs: number;
  readonly notes: Notes | undefined;
}

/** A message in one lane. */
export interface Entry extends Parcel, Placing {
  /** The blob that holds its body; zero if the record does. */
  readonly blob: number;
  /** What it adds to its lane's bytes. */
  readonly size: number;
  /** Everything but the body passed its checksum. */
  readonly bodyLost: boolean;
}

// A record, little-endian: these fields, then the origin, the head, the notes as JSON, and the body unless a blob
// holds it. Two checksums let the ledger name a message whose body alone is damaged.
const WHOLE_CRC = 0;
const FRONT_CRC = 4;
const LANE = 8;
const POSITION = 12;
const EPOCH = 18;
const ENTERED = 24;
/** One more than the deadline; zero for none. */
const DEADLINE = 30;
const SERIAL = 36;
const BLOB = 44;
const BODY_LENGTH = 50;
const HEAD_LENGTH = 54;
const NOTES_LENGTH = 58;
const ORIGIN_LENGTH = 62;
const FIXED_BYTES = 63;

/** Names one message in one queue, uniquely across restores and the machines of a cluster. */
export function entryKey({ notes, epoch, laneId, position }: Placing): string {
  return notes?.key ?? `${epoch.toString(36)}-${laneId}-${position}`;
}

export function sizeOf(parcel: Pick<Parcel, "head" | "body">): number {
  return parcel.head.bytes.length + parcel.body.length;
}

export class Records {
  readonly #heads = new HeadCache();
  readonly #scratch = Buffer.allocUnsafe(64 * KIB);
  #origin = "";

  constructor(private readonly blobs: Blobs) {}

  /** The result is good until the next call. */
  encode(parcel: Parcel, body: Body, { laneId, position, epoch, enteredMs, notes }: Placing): Buffer {
    const { origin, head, deadlineMs } = parcel;
    const blob = body instanceof StoredBody ? body.blob : 0;
    const json = notes === undefined ? undefined : Buffer.from(JSON.stringify(notes));
    const headAt = FIXED_BYTES + origin.length;
    const bodyAt = headAt + head.bytes.length + (json?.length ?? 0);
    const end = bodyAt + (blob === 0 ? body.length : 0);
    const record = end <= this.#scratch.length ? this.#scratch : Buffer.allocUnsafe(end);
    record.writeUInt32LE(laneId, LANE);
    record.writeUIntLE(position, POSITION, 6);
    record.writeUIntLE(epoch, EPOCH, 6);
    record.writeUIntLE(Math.floor(enteredMs), ENTERED, 6);
    record.writeUIntLE(deadlineMs === undefined ? 0 : Math.ceil(deadlineMs) + 1, DEADLINE, 6);
    record.writeDoubleLE(parcel.serial, SERIAL);
    record.writeUIntLE(blob, BLOB, 6);
    record.writeUInt32LE(body.length, BODY_LENGTH);
    record.writeUInt32LE(head.bytes.length, HEAD_LENGTH);
    record.writeUInt32LE(json?.length ?? 0, NOTES_LENGTH);
    record[ORIGIN_LENGTH] = origin.length;
    for (let index = 0; index < origin.length; index++) record[FIXED_BYTES + index] = origin.charCodeAt(index);
    record.set(head.bytes, headAt);
    if (json !== undefined) record.set(json, headAt + head.bytes.length);
    const front = crc32(record.subarray(LANE, bodyAt));
    record.writeUInt32LE(front, FRONT_CRC);
    record.writeUInt32LE(end > bodyAt ? crc32(body as Uint8Array, front) : front, WHOLE_CRC);
    if (end > bodyAt) record.set(body as Uint8Array, bodyAt);
    return record.subarray(0, end);
  }

  /** The entry, or undefined if not even its head can be trusted. */
  decode(record: unknown): Entry | undefined {
    if (!Buffer.isBuffer(record) || record.length < FIXED_BYTES) return undefined;
    const headAt = FIXED_BYTES + (record[ORIGIN_LENGTH] as number);
    const notesAt = headAt + record.readUInt32LE(HEAD_LENGTH);
    const bodyAt = notesAt + record.readUInt32LE(NOTES_LENGTH);
    const bodyLost = crc32(record.subarray(LANE)) !== record.readUInt32LE(WHOLE_CRC);
    if (bodyLost && crc32(record.subarray(LANE, bodyAt)) !== record.readUInt32LE(FRONT_CRC)) return undefined;
    const deadline = record.readUIntLE(DEADLINE, 6);
    const blob = record.readUIntLE(BLOB, 6);
    const bodyBytes = record.readUInt32LE(BODY_LENGTH);
    const head: Head = this.#heads.get(record, headAt, notesAt);
    return {
      origin: this.#originOf(record, headAt),
      serial: record.readDoubleLE(SERIAL),
      head,
      body: blob === 0 ? record.subarray(bodyAt) : new StoredBody(this.blobs, blob, bodyBytes),
      deadlineMs: deadline === 0 ? undefined : deadline - 1,
      laneId: record.readUInt32LE(LANE),
      position: record.readUIntLE(POSITION, 6),
      epoch: record.readUIntLE(EPOCH, 6),
      enteredMs: record.readUIntLE(ENTERED, 6),
      notes: bodyAt === notesAt ? undefined : JSON.parse(record.toString("utf8", notesAt, bodyAt)),
      blob,
      size: head.bytes.length + bodyBytes,
      bodyLost,
    };
  }

  /** A run of entries shares one origin, and so one string. */
  #originOf(record: Buffer, end: number): string {
    let same = this.#origin.length === end - FIXED_BYTES;
    for (let at = FIXED_BYTES; same && at < end; at++) same = record[at] === this.#origin.charCodeAt(at - FIXED_BYTES);
    if (!same) this.#origin = record.toString("latin1", FIXED_BYTES, end);
    return this.#origin;
  }
}
