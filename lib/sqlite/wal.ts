import { PAGE_BYTES } from "./database.ts";

// The layout is that of https://www.sqlite.org/fileformat2.html, section 4.
const HEADER_BYTES = 32;
const FRAME_HEADER_BYTES = 24;
const FRAME_BYTES = FRAME_HEADER_BYTES + PAGE_BYTES;
const LITTLE_ENDIAN_MAGIC = 0x377f0682;

/** What a write-ahead log holds, read past any damage in it. */
export interface Wal {
  /** The newest committed content of each page. */
  pages: Map<number, Buffer>;
  /** The size of the database at the last commit; undefined if there is none. */
  pageCount: number | undefined;
  /** SQLite would stop early, and silently lose commits. A last commit torn by a power cut is not damage. */
  damaged: boolean;
}

type Checksum = [number, number];

export function readWal(log: Buffer): Wal {
  const wal: Wal = { pages: new Map(), pageCount: undefined, damaged: false };
  if (log.length < HEADER_BYTES + FRAME_BYTES) return wal;
  const view = new DataView(log.buffer, log.byteOffset, log.length);
  const littleEndian = view.getUint32(0) !== LITTLE_ENDIAN_MAGIC + 1;
  const stored = (at: number): Checksum => [view.getUint32(at), view.getUint32(at + 4)];
  const matches = (sum: Checksum, at: number): boolean => stored(at).every((half, index) => half === sum[index]);
  const add = ([first, second]: Checksum, start: number, bytes: number): Checksum => {
    for (let at = start; at < start + bytes; at += 8) {
      first = (first + view.getUint32(at, littleEndian) + second) | 0;
      second = (second + view.getUint32(at + 4, littleEndian) + first) | 0;
    }
    return [first >>> 0, second >>> 0];
  };

  wal.damaged = (view.getUint32(0) & ~1) !== LITTLE_ENDIAN_MAGIC || !matches(add([0, 0], 0, 24), 24);
  // Frames from before the log was last begun anew carry another salt.
  const salts = wal.damaged ? [16, HEADER_BYTES + 8, HEADER_BYTES + FRAME_BYTES + 8] : [16];
  const salt = salts.filter((at) => at + 8 <= log.length).map((at) => view.getBigUint64(at));
  let uncommitted: number[] = [];
  let broken = false;
  let commitsPastBreak = 0;
  for (let at = HEADER_BYTES, previous = 24; at + FRAME_BYTES <= log.length; previous = at + 16, at += FRAME_BYTES) {
    const salted = salt.includes(view.getBigUint64(at + 8)) && view.getUint32(at) !== 0;
    const sound = salted && matches(add(add(stored(previous), at, 8), at + FRAME_HEADER_BYTES, PAGE_BYTES), at + 16);
    // Each commit is on disk before the next is begun, so a crash tears none but the last.
    if (sound && commitsPastBreak > 0) wal.damaged = true;
    broken ||= !sound;
    if (salted) uncommitted.push(at);
    if (!salted || view.getUint32(at + 4) === 0) continue;
    if (broken) commitsPastBreak++;
    if (!sound) continue;
    for (const frame of uncommitted) {
      wal.pages.set(view.getUint32(frame), log.subarray(frame + FRAME_HEADER_BYTES, frame + FRAME_BYTES));
    }
    uncommitted = [];
    wal.pageCount = view.getUint32(at + 4);
  }
  return wal;
}
