import type { Body } from "../../../lib/message/parcel.ts";
import type { Database, Statement } from "../../../lib/sqlite/database.ts";
import { KIB } from "../../../lib/units.ts";
import { DamageError, seal, unseal } from "./sealed.ts";

const CHUNK_BYTES = 64 * KIB;
const CHUNKS_PER_BLOB = 4096;

/** A body that stays in the store, and is read in pieces. */
export class StoredBody implements Body {
  constructor(
    private readonly blobs: Blobs,
    readonly blob: number,
    readonly length: number,
  ) {}

  subarray(start = 0, end = this.length): Uint8Array {
    return this.blobs.read(this.blob, start, Math.min(end, this.length));
  }
}

/** Bodies that are large, or shared by several entries. Each is kept once, for as long as anything holds it. */
export class Blobs {
  readonly #create: Statement;
  readonly #count: Statement<number>;
  readonly #delete: Statement;
  readonly #getChunk: Statement;
  readonly #setChunk: Statement;
  readonly #deleteChunks: Statement;

  constructor(db: Database) {
    this.#create = db.prepare("INSERT INTO blobs (holders) VALUES (1)");
    this.#count = db
      .prepare<unknown[], number>("UPDATE blobs SET holders = holders + ? WHERE id = ? RETURNING holders")
      .pluck();
    this.#delete = db.prepare("DELETE FROM blobs WHERE id = ?");
    this.#getChunk = db.prepare("SELECT data FROM chunks WHERE key = ?").pluck();
    this.#setChunk = db.prepare("INSERT OR REPLACE INTO chunks VALUES (?, ?)");
    this.#deleteChunks = db.prepare("DELETE FROM chunks WHERE key >= ? AND key < ?");
  }

  /** Stores `bytes` with the caller as their one holder. */
  create(bytes: Uint8Array): StoredBody {
    return this.append(new StoredBody(this, Number(this.#create.run().lastInsertRowid), 0), bytes);
  }

  append({ blob, length }: StoredBody, bytes: Uint8Array): StoredBody {
    const start = length - (length % CHUNK_BYTES);
    const tail = start === length ? bytes : Buffer.concat([this.read(blob, start, length), bytes]);
    for (let offset = 0; offset < tail.length; offset += CHUNK_BYTES) {
      const key = blob * CHUNKS_PER_BLOB + (start + offset) / CHUNK_BYTES;
      this.#setChunk.run(key, seal(String(key), tail.subarray(offset, offset + CHUNK_BYTES)));
    }
    return new StoredBody(this, blob, length + bytes.length);
  }

  read(blob: number, start: number, end: number): Buffer {
    const bytes = Buffer.allocUnsafe(end - start);
    for (let at = start; at < end; ) {
      const key = blob * CHUNKS_PER_BLOB + Math.floor(at / CHUNK_BYTES);
      const chunk = unseal(String(key), this.#getChunk.get(key));
      const from = at % CHUNK_BYTES;
      if (chunk === undefined || chunk.length <= from) throw new DamageError("its stored body is damaged");
      at += chunk.copy(bytes, at - start, from);
    }
    return bytes;
  }

  hold(blob: number): void {
    this.#count.get(1, blob);
  }

  release(blob: number): void {
    if ((this.#count.get(-1, blob) ?? 0) > 0) return;
    this.#delete.run(blob);
    this.#deleteChunks.run(blob * CHUNKS_PER_BLOB, (blob + 1) * CHUNKS_PER_BLOB);
  }
}

/** The blob that a row of `chunks` belongs to. */
export const BLOB_OF_CHUNK = `key / ${CHUNKS_PER_BLOB}`;
