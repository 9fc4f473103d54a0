import { PAGE_BYTES } from "./database.ts";

// The layout is that of https://www.sqlite.org/fileformat2.html, sections 1.6 and 2.1.
const HEADER_BYTES = 8;
const MAX_LOCAL_BYTES = PAGE_BYTES - 35;
const MIN_LOCAL_BYTES = Math.floor(((PAGE_BYTES - 12) * 32) / 255) - 23;
const OVERFLOW_BYTES = PAGE_BYTES - 4;
const MAX_ROW_BYTES = 2 ** 28;
const MAX_COLUMNS = 64;
const INTEGER_BYTES = [0, 1, 2, 3, 4, 6, 8];

export type Value = null | number | string | Buffer;

/** A row as it lies on disk. Nothing in it has been checked, and its last value may be cut short. */
export interface RawRow {
  /** Exact below 2^53. */
  rowid: number;
  /** A column that is the INTEGER PRIMARY KEY is null here. */
  values: Value[];
}

/** The rows that can be made out in one leaf page of a table. `pageAt` gives the pages that long rows go on in. */
export function* rowsOfLeaf(page: Buffer, pageAt: (number: number) => Buffer | undefined): Generator<RawRow> {
  const end = Math.min(HEADER_BYTES + 2 * page.readUInt16BE(3), PAGE_BYTES);
  for (let pointer = HEADER_BYTES; pointer < end; pointer += 2) {
    const cell = new Reader(page, page.readUInt16BE(pointer));
    if (cell.at <= pointer || cell.at >= PAGE_BYTES) continue;
    const bytes = cell.varint();
    const rowid = cell.varint();
    const values = bytes > MAX_ROW_BYTES ? undefined : valuesOf(payloadOf(cell, bytes, pageAt));
    if (values !== undefined) yield { rowid, values };
  }
}

function payloadOf(cell: Reader, bytes: number, pageAt: (number: number) => Buffer | undefined): Buffer {
  if (bytes <= MAX_LOCAL_BYTES) return cell.take(bytes);
  const fitted = MIN_LOCAL_BYTES + ((bytes - MIN_LOCAL_BYTES) % OVERFLOW_BYTES);
  const local = cell.take(fitted <= MAX_LOCAL_BYTES ? fitted : MIN_LOCAL_BYTES);
  const parts = [local];
  let link = cell.take(4);
  for (let left = bytes - local.length; left > 0 && link.length >= 4; left -= OVERFLOW_BYTES) {
    const page = pageAt(link.readUInt32BE());
    if (page === undefined) break;
    parts.push(page.subarray(4, 4 + left));
    link = page;
  }
  return Buffer.concat(parts);
}

function valuesOf(payload: Buffer): Value[] | undefined {
  const types = new Reader(payload, 0);
  const headerBytes = types.varint();
  if (headerBytes > Math.min(payload.length, 4 * MAX_COLUMNS)) return undefined;
  const data = new Reader(payload, headerBytes);
  const values: Value[] = [];
  while (types.at < headerBytes) values.push(data.value(types.varint()));
  return values;
}

/** Reads forwards, and gives less than was asked for, never an error, past the end. */
class Reader {
  constructor(
    private readonly bytes: Buffer,
    public at: number,
  ) {}

  take(count: number): Buffer {
    this.at += count;
    return this.bytes.subarray(this.at - count, this.at);
  }

  varint(): number {
    let value = 0;
    for (let index = 0; index < 8; index++) {
      const byte = this.bytes[this.at++] ?? 0;
      value = value * 128 + (byte & 0x7f);
      if (byte < 0x80) return value;
    }
    return value * 256 + (this.bytes[this.at++] ?? 0);
  }

  value(type: number): Value {
    if (type >= 12) {
      const bytes = this.take(Math.floor((type - 12) / 2));
      return type % 2 === 0 ? bytes : bytes.toString();
    }
    if (type === 8 || type === 9) return type - 8;
    const bytes = this.take(type === 7 ? 8 : (INTEGER_BYTES[type] ?? 0));
    if (bytes.length === 8) return type === 7 ? bytes.readDoubleBE() : Number(bytes.readBigInt64BE());
    return bytes.length === 0 || bytes.length > 6 ? null : bytes.readIntBE(0, bytes.length);
  }
}
