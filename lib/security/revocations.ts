import { readdir } from "node:fs/promises";
import { plainSerial } from "./certificate.ts";
import { noneIfMissing } from "./layout.ts";

/** The serial numbers in a `revoked/` folder. A file's name alone revokes, so that no damage to it can undo that. */
export async function readRevoked(folder: string): Promise<Set<string>> {
  const names = await readdir(folder).catch(noneIfMissing);
  return new Set(names.map((name) => plainSerial(name.replace(/\..*/s, ""))));
}
