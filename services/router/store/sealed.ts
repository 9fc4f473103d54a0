import { crc32 } from "node:zlib";

/** Stored bytes do not match their checksum, or are missing. */
export class DamageError extends Error {
  override name = "DamageError";
}

/** Rows are out of their place, which SQLite does not notice. Only a repair can reach them and those behind them. */
export class DisorderError extends Error {
  override name = "DisorderError";
}

/** Puts a checksum before `bytes`. It covers `place` too, so that bytes found in the wrong row fail it. */
export function seal(place: string, bytes: Uint8Array): Buffer {
  const sealed = Buffer.allocUnsafe(4 + bytes.length);
  sealed.writeUInt32LE(crc32(bytes, crc32(place)));
  sealed.set(bytes, 4);
  return sealed;
}

/** What `seal` was given, or undefined if it is damaged. */
export function unseal(place: string, sealed: unknown): Buffer | undefined {
  if (!Buffer.isBuffer(sealed) || sealed.length < 4) return undefined;
  const bytes = sealed.subarray(4);
  return sealed.readUInt32LE() === crc32(bytes, crc32(place)) ? bytes : undefined;
}

export function sealJson(place: string, value: unknown): Buffer {
  return seal(place, Buffer.from(JSON.stringify(value)));
}

export function unsealJson<T>(place: string, sealed: unknown): T | undefined {
  const bytes = unseal(place, sealed);
  return bytes === undefined ? undefined : (JSON.parse(bytes.toString()) as T);
}
