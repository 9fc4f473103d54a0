import { FairleadError } from "../errors.ts";

// Protobuf's wire format, for the few hot paths that move encoded messages about without decoding them.

export const VARINT = 0;
export const BYTES = 2;

/** Steps through the fields of an encoded message. */
export class FieldReader {
  /** The current field's number and wire type. */
  number = 0;
  type = 0;
  /** Where the current field starts, tag included, and where it ends. */
  start = 0;
  end: number;
  /** A varint's value, or the length of a bytes field. */
  value = 0;

  constructor(
    private readonly source: Buffer,
    from = 0,
    private readonly limit = source.length,
  ) {
    this.end = from;
  }

  next(): boolean {
    if (this.end >= this.limit) return false;
    this.start = this.end;
    const tag = this.#varint();
    this.number = Math.floor(tag / 8);
    this.type = tag % 8;
    if (this.type === VARINT || this.type === BYTES) this.value = this.#varint();
    else if (this.type === 1 || this.type === 5) this.end += this.type === 1 ? 8 : 4;
    else throw malformed();
    if (this.type === BYTES) this.end += this.value;
    if (this.end > this.limit || this.number === 0) throw malformed();
    return true;
  }

  is(number: number, type: number): boolean {
    return this.number === number && this.type === type;
  }

  /** The current bytes field, as a view. */
  bytes(): Buffer {
    return this.source.subarray(this.end - this.value, this.end);
  }

  text(): string {
    return this.source.toString("utf8", this.end - this.value, this.end);
  }

  #varint(): number {
    for (let value = 0, scale = 1, count = 0; count < 10 && this.end < this.limit; count++, scale *= 128) {
      const byte = this.source[this.end++] as number;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
    throw malformed();
  }
}

function malformed(): FairleadError {
  return new FairleadError("INVALID_ARGUMENT", "the request is not valid protobuf; check the client's stubs", {
    reason: "MALFORMED",
  });
}

export function varintSize(value: number): number {
  let size = 1;
  for (let rest = value; rest >= 128; rest = Math.floor(rest / 128)) size++;
  return size;
}

/** The encoded size of a bytes field numbered below 16. */
export function bytesFieldSize(length: number): number {
  return 1 + varintSize(length) + length;
}

/** Writes fields numbered below 16 into a buffer that grows as needed. */
export class FieldWriter {
  #buffer: Buffer;
  #end = 0;

  constructor(expectedBytes: number) {
    this.#buffer = Buffer.allocUnsafe(expectedBytes + 16);
  }

  varint(number: number, value: number): this {
    return this.#tagged(number * 8 + VARINT, value);
  }

  /** Starts a bytes field; its `length` bytes must follow. */
  open(number: number, length: number): this {
    return this.#tagged(number * 8 + BYTES, length);
  }

  bytes(number: number, value: Uint8Array): this {
    return this.open(number, value.length).raw(value);
  }

  /** Writes a string that is known to be ASCII. */
  ascii(number: number, value: string): this {
    this.open(number, value.length).#reserve(value.length);
    for (let index = 0; index < value.length; index++) this.#buffer[this.#end++] = value.charCodeAt(index);
    return this;
  }

  /** Copies fields that are already encoded. */
  raw(value: Uint8Array): this {
    this.#reserve(value.length);
    this.#buffer.set(value, this.#end);
    this.#end += value.length;
    return this;
  }

  finish(): Buffer {
    return this.#buffer.subarray(0, this.#end);
  }

  #tagged(tag: number, value: number): this {
    this.#reserve(11);
    this.#buffer[this.#end++] = tag;
    let rest = value;
    for (; rest >= 128; rest = Math.floor(rest / 128)) this.#buffer[this.#end++] = (rest % 128) + 128;
    this.#buffer[this.#end++] = rest;
    return this;
  }

  #reserve(length: number): void {
    if (this.#end + length <= this.#buffer.length) return;
    const larger = Buffer.allocUnsafe(Math.max(2 * this.#buffer.length, this.#end + length + 16));
    this.#buffer.copy(larger, 0, 0, this.#end);
    this.#buffer = larger;
  }
}
