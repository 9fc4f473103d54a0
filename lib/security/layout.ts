import { join } from "node:path";

/** The three files of a `tls/` folder. */
export const CA_FILE = "ca.crt";
export const CERTIFICATE_FILE = "site.crt";
export const KEY_FILE = "site.key";

/** Where a site keeps what secures it. What lies under `config/` holds no secret, and a cluster shares it. */
export function layoutOf(root: string): Record<"tls" | "upstreamTls" | "tokens" | "revoked" | "audit", string> {
  return {
    tls: join(root, "tls"),
    upstreamTls: join(root, "tls", "upstream"),
    tokens: join(root, "config", "fairlead", "tokens"),
    revoked: join(root, "config", "fairlead", "revoked"),
    audit: join(root, "data", "audit"),
  };
}

export function isMissing(error: unknown): boolean {
  return (error as NodeJS.ErrnoException | undefined)?.code === "ENOENT";
}

/** For `catch` on a folder's listing: one that does not exist is empty, and one that cannot be read is an error. */
export function noneIfMissing(error: unknown): never[] {
  if (isMissing(error)) return [];
  throw error;
}
