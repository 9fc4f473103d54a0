import type { Transform } from "node:stream";
import { constants, createBrotliCompress, createBrotliDecompress } from "node:zlib";
import { messageOf } from "../../../lib/errors.ts";
import { KIB } from "../../../lib/units.ts";
import { type Codec, MAX_FRAME_BYTES, violation } from "./wire.ts";

/** The sender's window decides the receiver's memory, so a stream with a larger one is refused. */
const MAX_WINDOW_BITS = 22;
const QUALITY = 5;
/** It takes less than half the time, for a quarter more bytes. */
const QUICK_QUALITY = 3;
/** Changing the quality starts a new stream, which costs little only before a frame this large. */
const CHANGE_FROM_BYTES = 128 * KIB;

/** A stream keeps one chunk of output, and takes a turn of the event loop to fill each. A hub has a thousand streams. */
const CHUNK_BYTES = 16 * KIB;
/** A stream that starts with a frame this large is on a fast link, where those turns would set the pace. */
const FAST_FROM_WIRE_BYTES = 6 * KIB;
const FAST_CHUNK_BYTES = 128 * KIB;

/** How many more links of a hub may keep their encoder between frames. Each takes about a megabyte. */
export interface EncoderRoom {
  left: number;
}

/** Each stream is made when first used, so an idle link costs neither. */
export class BrotliCodec implements Codec {
  #encoder: Stream | undefined;
  #decoder: Stream | undefined;
  #quality = QUALITY;

  /** Without room to keep its encoder, it starts a new stream with each frame, which costs bytes but no memory. */
  constructor(
    private readonly windowBits: number,
    private readonly room: EncoderRoom = { left: 1 },
  ) {}

  async compress(bytes: Uint8Array, quick = false): Promise<{ data: Uint8Array; restart: boolean }> {
    const quality = quick ? QUICK_QUALITY : QUALITY;
    if (quality !== this.#quality && (!quick || bytes.length >= CHANGE_FROM_BYTES)) {
      this.#quality = quality;
      this.rest();
    }
    const restart = this.#encoder === undefined;
    const encoder =
      this.#encoder ??
      new Stream(
        createBrotliCompress({
          flush: constants.BROTLI_OPERATION_FLUSH,
          chunkSize: this.#quality === QUICK_QUALITY ? FAST_CHUNK_BYTES : CHUNK_BYTES,
          params: { [constants.BROTLI_PARAM_QUALITY]: this.#quality, [constants.BROTLI_PARAM_LGWIN]: this.windowBits },
        }),
      );
    if (restart && this.room.left > 0) {
      this.room.left--;
      this.#encoder = encoder;
    }
    try {
      return { data: await encoder.pass(bytes), restart };
    } finally {
      if (encoder !== this.#encoder) encoder.close();
    }
  }

  async inflate(data: Uint8Array, restart: boolean): Promise<Buffer> {
    if (restart) {
      if (windowBitsOf(data[0] ?? 0) > MAX_WINDOW_BITS) throw violation(`its window is over ${MAX_WINDOW_BITS} bits`);
      this.#decoder?.close();
      const chunkSize = data.length >= FAST_FROM_WIRE_BYTES ? FAST_CHUNK_BYTES : CHUNK_BYTES;
      this.#decoder = new Stream(createBrotliDecompress({ chunkSize }));
    }
    if (this.#decoder === undefined) throw violation("the first data frame must start a compressed stream");
    return this.#decoder.pass(data).catch((error) => {
      throw violation(`it does not inflate: ${messageOf(error)}`);
    });
  }

  rest(): void {
    if (this.#encoder === undefined) return;
    this.#encoder.close();
    this.#encoder = undefined;
    this.room.left++;
  }

  close(): void {
    this.rest();
    this.#decoder?.close();
  }
}

/** RFC 7932, section 9.1. Every other first byte means 17 bits or fewer. */
function windowBitsOf(first: number): number {
  return first & 1 ? 17 + ((first >> 1) & 7) : 16;
}

/** A long-lived zlib stream that gives all the output of each write. */
class Stream {
  #chunks: Buffer[] = [];
  #bytes = 0;
  #fail: ((error: Error) => void) | undefined;

  constructor(private readonly zlib: Transform) {
    zlib.on("error", (error) => this.#fail?.(error));
    zlib.on("close", () => this.#fail?.(new Error("the stream has ended")));
    zlib.on("data", (chunk: Buffer) => {
      this.#chunks.push(chunk);
      this.#bytes += chunk.length;
      // `maxOutputLength` does not apply to streams.
      if (this.#bytes > MAX_FRAME_BYTES) zlib.destroy(new Error(`it passes the limit of ${MAX_FRAME_BYTES} bytes`));
    });
  }

  pass(input: Uint8Array): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      this.#fail = reject;
      this.zlib.write(input, (error) => {
        while (this.zlib.read() !== null);
        if (error || this.zlib.destroyed)
          return reject(this.zlib.errored ?? error ?? new Error("the stream has ended"));
        resolve(Buffer.concat(this.#chunks, this.#bytes));
        this.#chunks = [];
        this.#bytes = 0;
      });
    });
  }

  close(): void {
    this.zlib.destroy();
  }
}
