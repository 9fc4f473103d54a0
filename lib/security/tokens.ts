import { createHash, randomBytes, timingSafeEqual } from "node:crypto";
import { mkdirSync, readFileSync, rmSync } from "node:fs";
import { readdir, readFile } from "node:fs/promises";
import { join } from "node:path";
import { syncFolder, writeWhole } from "../write-whole.ts";
import type { Caller } from "./caller.ts";
import { isMissing, noneIfMissing } from "./layout.ts";

export const TOKEN_ROLES = ["adapter", "read-only", "admin"] as const;
export type TokenRole = (typeof TOKEN_ROLES)[number];

/** A token's file, `<id>.json`. Deleting it revokes the token. */
export interface TokenFile {
  Name: string;
  Role: TokenRole;
  Tenant?: string;
  Created: string;
  Expires?: string;
  /** Of the whole token. It holds 256 random bits, so a slow hash would add nothing. */
  Sha256: string;
}

export interface KnownToken {
  readonly id: string;
  readonly file: TokenFile;
  readonly caller: Caller;
  readonly hash: Buffer;
  readonly expiresAtMs: number;
}

const TOKEN = /^flt_([0-9a-f]{12})_[0-9a-f]{64}$/;
const FILE_NAME = /^([0-9a-f]{12})\.json$/;

export function hashOf(token: string): Buffer {
  return createHash("sha256").update(token).digest();
}

/** The tokens of a site, as its folder has them. */
export class TokenFolder {
  /** The files that grant nothing because they cannot be understood. */
  damaged: string[] = [];
  #tokens = new Map<string, KnownToken>();

  constructor(readonly path: string) {}

  get all(): KnownToken[] {
    return [...this.#tokens.values()];
  }

  /** Makes a token. This is the only time that it is seen: the folder keeps its hash. */
  create({ name, role, tenant }: Caller & { role: TokenRole }, expiresAt?: Date): { id: string; token: string } {
    const id = randomBytes(6).toString("hex");
    const token = `flt_${id}_${randomBytes(32).toString("hex")}`;
    const file: TokenFile = {
      Name: name,
      Role: role,
      Tenant: tenant || undefined,
      Created: new Date().toISOString(),
      Expires: expiresAt?.toISOString(),
      Sha256: hashOf(token).toString("hex"),
    };
    mkdirSync(this.path, { recursive: true });
    writeWhole(this.path, `${id}.json`, `${JSON.stringify(file, null, 2)}\n`);
    return { id, token };
  }

  revoke(id: string): void {
    rmSync(join(this.path, `${id}.json`), { force: true });
    syncFolder(this.path);
  }

  /** Throws, and changes nothing, if the folder cannot be read. */
  async refresh(): Promise<void> {
    const before = new Set(this.#tokens.keys());
    const found = new Map<string, KnownToken>();
    const damaged: string[] = [];
    for (const name of await readdir(this.path).catch(noneIfMissing)) {
      const id = FILE_NAME.exec(name)?.[1];
      if (id === undefined) continue;
      const text = await readFile(join(this.path, name), "utf8").catch((error) => (isMissing(error) ? undefined : ""));
      const token = text === undefined ? undefined : parse(id, text);
      if (token !== undefined) found.set(id, token);
      else if (text !== undefined) damaged.push(name);
    }
    // `find` may have met a new token since the listing was taken.
    for (const [id, token] of this.#tokens) if (!before.has(id) && !found.has(id)) found.set(id, token);
    this.#tokens = found;
    this.damaged = damaged;
  }

  /** The record of a token that a caller shows. One made a moment ago is found at once. */
  find(token: string): KnownToken | undefined {
    const id = TOKEN.exec(token)?.[1];
    const known = id === undefined ? undefined : (this.#tokens.get(id) ?? this.#readNew(id));
    return known !== undefined && timingSafeEqual(known.hash, hashOf(token)) ? known : undefined;
  }

  /** Whether a token found earlier still grants just what it did then. */
  stands({ id, file }: KnownToken): boolean {
    const now = this.#tokens.get(id)?.file;
    return (
      now?.Sha256 === file.Sha256 && now.Role === file.Role && now.Name === file.Name && now.Tenant === file.Tenant
    );
  }

  #readNew(id: string): KnownToken | undefined {
    try {
      const token = parse(id, readFileSync(join(this.path, `${id}.json`), "utf8"));
      if (token !== undefined) this.#tokens.set(id, token);
      return token;
    } catch {
      return undefined;
    }
  }
}

/** A key that is not understood could be a misspelt limit, so it voids the file. */
function parse(id: string, text: string): KnownToken | undefined {
  try {
    const file: TokenFile = JSON.parse(text.trim());
    const { Name, Role, Tenant = "", Created, Expires, Sha256, ...unknown } = file;
    const expiresAtMs = Expires === undefined ? Number.POSITIVE_INFINITY : Date.parse(Expires);
    const sound =
      [Name, Tenant, Created, Sha256].every((value) => typeof value === "string") &&
      Name !== "" &&
      TOKEN_ROLES.includes(Role) &&
      /^[0-9a-f]{64}$/.test(Sha256) &&
      !Number.isNaN(expiresAtMs) &&
      Object.keys(unknown).length === 0;
    const caller = { role: Role, name: Name, tenant: Tenant };
    return sound ? { id, file, caller, hash: Buffer.from(Sha256, "hex"), expiresAtMs } : undefined;
  } catch {
    return undefined;
  }
}
