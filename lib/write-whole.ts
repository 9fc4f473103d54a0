import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { join, resolve } from "node:path";

/** Replaces a file of `folder` so that a reader, or a power cut, sees all of the old text or all of the new. */
export function writeWhole(folder: string, file: fs.PathLike, text: string, mode?: number): void {
  const draft = join(folder, `.${randomBytes(6).toString("hex")}.tmp`);
  try {
    fs.writeFileSync(draft, text, { flag: "wx", flush: true, mode });
    fs.renameSync(draft, typeof file === "string" ? resolve(folder, file) : file);
  } finally {
    fs.rmSync(draft, { force: true });
  }
  syncFolder(folder);
}

/** Makes a new, renamed or deleted file of the folder outlast a power cut. */
export function syncFolder(folder: string): void {
  if (process.platform === "win32") return;
  const descriptor = fs.openSync(folder, "r");
  try {
    fs.fsyncSync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}
