import { readFileSync, writeFileSync } from "node:fs";

/** Writes over a file in place, as a failing disk would. */
function alter(file: string, change: (bytes: Buffer) => void): void {
  const bytes = readFileSync(file);
  change(bytes);
  writeFileSync(file, bytes, { flag: "r+" });
}

export function zero(file: string, start = 0, end?: number): void {
  alter(file, (bytes) => bytes.fill(0, start, Math.min(end ?? bytes.length, bytes.length)));
}

export function flipBit(file: string, at: number, bit = 0): void {
  alter(file, (bytes) => bytes.writeUInt8(bytes.readUInt8(at) ^ (1 << bit), at));
}

/** Flips a bit wherever a file holds `text`, and throws if it does nowhere. */
export function flipIn(file: string, text: string): void {
  alter(file, (bytes) => {
    if (!bytes.includes(text)) throw new Error(`${file} does not hold ${text}`);
    for (let at = bytes.indexOf(text); at >= 0; at = bytes.indexOf(text, at))
      bytes.writeUInt8(bytes.readUInt8(at) ^ 1, at);
  });
}
