import { createHash } from "node:crypto";
import fs from "node:fs";
import { sep } from "node:path";
import { messageOf } from "../../lib/errors.ts";
import { syncFolder } from "../../lib/write-whole.ts";
import type { Fault } from "./faults.ts";

/** What macOS, Emacs and Office leave beside a file. */
const LITTER = /^(\._|\.#|~\$)/;

/** Whether the Registry looks at a file of this name. Notepad's `x.json.txt` is looked at only to warn of it. */
export function isNoticed(name: string): boolean {
  return /\.json(\.txt)?$/i.test(name) && !LITTER.test(name);
}

export function listFiles(folder: string): string[] {
  return fs.readdirSync(folder).filter(isNoticed);
}

/** The path of a listed file. A name that is not UTF-8, as a Windows archive leaves it, opens only as its bytes. */
export function pathOf(folder: string, name: string): fs.PathLike {
  const raw = name.includes("\uFFFD") && fs.readdirSync(folder, "buffer").find((each) => each.toString() === name);
  return raw ? Buffer.concat([Buffer.from(folder + sep), raw]) : folder + sep + name;
}

/** Changes when the file does, as far as its metadata shows. */
export function stampOf(folder: string, name: string): string {
  try {
    const { ino, size, mtimeMs, ctimeMs } = fs.statSync(pathOf(folder, name));
    return `${ino} ${size} ${mtimeMs} ${ctimeMs}`;
  } catch (error) {
    return codeOf(error);
  }
}

/** A file's bytes, up to one past `maxBytes`; or why it has none; or undefined if there is no such file. */
export function loadFile(folder: string, name: string, maxBytes: number): Buffer | Fault | undefined {
  let descriptor: number | undefined;
  try {
    const path = pathOf(folder, name);
    if (fs.lstatSync(path, { throwIfNoEntry: false }) === undefined) return undefined;
    if (/\.json\.txt$/i.test(name)) {
      return {
        message: "the file is ignored: its name ends in .txt",
        mend: "rename it to end in .json",
        warning: true,
      };
    }
    // Without O_NONBLOCK, opening a named pipe would wait for a writer.
    descriptor = fs.openSync(path, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
    const stats = fs.fstatSync(descriptor);
    if (!stats.isFile()) return { message: "this is not a plain file", mend: "rename it, or move it away" };
    const bytes = Buffer.allocUnsafe(Math.min(stats.size, maxBytes + 1));
    return bytes.subarray(0, fs.readSync(descriptor, bytes));
  } catch (error) {
    return { message: `the file cannot be read (${codeOf(error)})`, mend: "check its permissions, and any link" };
  } finally {
    if (descriptor !== undefined) fs.closeSync(descriptor);
  }
}

export function codeOf(error: unknown): string {
  return (error as NodeJS.ErrnoException).code ?? messageOf(error);
}

const WINDOWS_DEVICE = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/;

/**
 * A name for a new file that is safe on every file system and differs from all of `taken` in any letter case. A plain
 * id is its own name; any other gets a readable part and a hash.
 */
export function fileNameFor(id: string, taken: Iterable<string>): string {
  const used = new Set(Array.from(taken, (name) => name.toLowerCase()));
  const plain = /^[a-z0-9][a-z0-9._-]{0,149}$/.test(id) && !WINDOWS_DEVICE.test(id);
  if (plain && !used.has(`${id}.json`)) return `${id}.json`;
  const words = id.toLowerCase().match(/[a-z0-9]+/g) ?? [];
  const stem = [...words.slice(0, 8).map((word) => word.slice(0, 16)), sha256(id).slice(0, 8)].join("-");
  let name = `${stem}.json`;
  for (let copy = 2; used.has(name); copy++) name = `${stem}-${copy}.json`;
  return name;
}

export function sha256(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex");
}

export function removeFile(folder: string, name: string): void {
  fs.rmSync(pathOf(folder, name), { force: true });
  syncFolder(folder);
}
