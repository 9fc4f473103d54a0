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

/** A Buffer's own methods check their arguments, which is much of the cost of a small record. */
class Fields extends DataView<ArrayBufferLike> {
  constructor(readonly bytes: Buffer) {
    super(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  getUint48(at: number): number {
    return this.getUint32(at, true) + this.getUint16(at + 4, true) * 2 ** 32;
  }

  setUint48(at: number, value: number): void {
    this.setUint32(at, value, true);
    this.setUint16(at + 4, value / 2 ** 32, true);
  }
}

export class Records {
  readonly #heads = new HeadCache();
  readonly #scratch = new Fields(Buffer.allocUnsafe(64 * KIB));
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
    const fields = end <= this.#scratch.byteLength ? this.#scratch : new Fields(Buffer.allocUnsafe(end));
    const record = fields.bytes;
    fields.setUint32(LANE, laneId, true);
    fields.setUint48(POSITION, position);
    fields.setUint48(EPOCH, epoch);
    fields.setUint48(ENTERED, Math.floor(enteredMs));
    fields.setUint48(DEADLINE, deadlineMs === undefined ? 0 : Math.ceil(deadlineMs) + 1);
    fields.setFloat64(SERIAL, parcel.serial, true);
    fields.setUint48(BLOB, blob);
    fields.setUint32(BODY_LENGTH, body.length, true);
    fields.setUint32(HEAD_LENGTH, head.bytes.length, true);
    fields.setUint32(NOTES_LENGTH, json?.length ?? 0, true);
    record[ORIGIN_LENGTH] = origin.length;
    for (let index = 0; index < origin.length; index++) record[FIXED_BYTES + index] = origin.charCodeAt(index);
    record.set(head.bytes, headAt);
    if (json !== undefined) record.set(json, headAt + head.bytes.length);
    const front = crc32(record.subarray(LANE, bodyAt));
    fields.setUint32(FRONT_CRC, front, true);
    fields.setUint32(WHOLE_CRC, end > bodyAt ? crc32(body as Uint8Array, front) : front, true);
    if (end > bodyAt) record.set(body as Uint8Array, bodyAt);
    return record.subarray(0, end);
  }

  /** The entry, or undefined if not even its head can be trusted. */
  decode(record: unknown): Entry | undefined {
    if (!Buffer.isBuffer(record) || record.length < FIXED_BYTES) return undefined;
    return this.#decode(new Fields(record), 0, record.length);
  }

  /** The entries whose records lie end to end in `run`, or undefined if any of them is damaged. */
  decodeRun(run: Buffer): Entry[] | undefined {
    const fields = new Fields(run);
    const entries: Entry[] = [];
    for (let start = 0, end = 0; start < run.length; start = end) {
      if (start + FIXED_BYTES > run.length) return undefined;
      const inline = fields.getUint48(start + BLOB) === 0 ? fields.getUint32(start + BODY_LENGTH, true) : 0;
      const middle = fields.getUint32(start + HEAD_LENGTH, true) + fields.getUint32(start + NOTES_LENGTH, true);
      end = start + FIXED_BYTES + fields.getUint8(start + ORIGIN_LENGTH) + middle + inline;
      const entry = end > run.length ? undefined : this.#decode(fields, start, end);
      if (entry === undefined || entry.bodyLost) return undefined;
      entries.push(entry);
    }
    return entries;
  }

  #decode(fields: Fields, start: number, end: number): Entry | undefined {
    const { bytes } = fields;
    const headAt = start + FIXED_BYTES + fields.getUint8(start + ORIGIN_LENGTH);
    const notesAt = headAt + fields.getUint32(start + HEAD_LENGTH, true);
    const bodyAt = notesAt + fields.getUint32(start + NOTES_LENGTH, true);
    const bodyLost = crc32(bytes.subarray(start + LANE, end)) !== fields.getUint32(start + WHOLE_CRC, true);
    if (bodyLost && crc32(bytes.subarray(start + LANE, bodyAt)) !== fields.getUint32(start + FRONT_CRC, true)) {
      return undefined;
    }
    const deadline = fields.getUint48(start + DEADLINE);
    const blob = fields.getUint48(start + BLOB);
    const bodyBytes = fields.getUint32(start + BODY_LENGTH, true);
    const head: Head = this.#heads.get(bytes, headAt, notesAt);
    return {
      origin: this.#originOf(bytes, start + FIXED_BYTES, headAt),
      serial: fields.getFloat64(start + SERIAL, true),
      head,
      body: blob === 0 ? bytes.subarray(bodyAt, end) : new StoredBody(this.blobs, blob, bodyBytes),
      deadlineMs: deadline === 0 ? undefined : deadline - 1,
      laneId: fields.getUint32(start + LANE, true),
      position: fields.getUint48(start + POSITION),
      epoch: fields.getUint48(start + EPOCH),
      enteredMs: fields.getUint48(start + ENTERED),
      notes: bodyAt === notesAt ? undefined : JSON.parse(bytes.toString("utf8", notesAt, bodyAt)),
      blob,
      size: head.bytes.length + bodyBytes,
      bodyLost,
    };
  }

  /** A run of entries shares one origin, and so one string. */
  #originOf(bytes: Buffer, start: number, end: number): string {
    let same = this.#origin.length === end - start;
    for (let at = start; same && at < end; at++) same = bytes[at] === this.#origin.charCodeAt(at - start);
    if (!same) this.#origin = bytes.toString("latin1", start, end);
    return this.#origin;
  }
}
