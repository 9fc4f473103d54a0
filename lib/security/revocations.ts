import { mkdirSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { writeWhole } from "../write-whole.ts";
import { plainSerial } from "./certificate.ts";
import { noneIfMissing } from "./layout.ts";

/** The serial numbers in a `revoked/` folder. A file's name alone revokes, so that no damage to it can undo that. */
export async function readRevoked(folder: string): Promise<Set<string>> {
  const names = await readdir(folder).catch(noneIfMissing);
  return new Set(names.map((name) => plainSerial(name.replace(/\..*/s, ""))).filter(Boolean));
}

/** `identity` is only for people; empty where it is not known. */
export function revoke(folder: string, serial: string, identity: string): void {
  mkdirSync(folder, { recursive: true });
  writeWhole(folder, `${serial}.json`, `${JSON.stringify({ Site: identity, Revoked: new Date() }, null, 2)}\n`);
}
