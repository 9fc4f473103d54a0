import { isIP } from "node:net";
import { FairleadError, quote } from "../../lib/errors.ts";

/** What a request says about where it was sent, and by which page. */
export interface Provenance {
  host: string | undefined;
  origin: string | undefined;
  /** `Sec-Fetch-Site`, which browsers also send where they leave out `Origin`. */
  fetchSite: string | undefined;
  encrypted: boolean;
}

/** The name in a `Host` header or an `--allow-host` flag, without its port or brackets. */
export function hostName(host: string): string | undefined {
  if (isIP(host)) return host;
  const [, name] = /^([\w.-]+|\[[\da-f:.]+\])(?::\d{1,5})?$/i.exec(host) ?? [];
  if (name === undefined || !URL.canParse(`http://${host}`)) return undefined;
  return name.toLowerCase().replace(/^\[|[\].]$/g, "");
}

/**
 * Refuses a name that is not the Gateway's own, since a page can point any name of its own at loopback and is then of
 * the same origin. An address cannot be pointed elsewhere, so every address passes.
 */
export function checkHost({ host = "" }: Provenance, isOwnName: (name: string) => boolean): void {
  const name = isIP(host) === 6 ? undefined : hostName(host);
  if (name !== undefined && (name === "localhost" || isIP(name) !== 0 || isOwnName(name))) return;
  throw new FairleadError(
    "PERMISSION_DENIED",
    `the Gateway does not answer to the host ${quote(host)}; use its address, or start it with --allow-host NAME`,
    { reason: "HOST_NOT_ALLOWED" },
  );
}

/** Refuses what a page of another origin has sent. Another port of the same machine is another origin. */
export function checkOrigin({ host = "", origin, fetchSite, encrypted }: Provenance): void {
  // A proxy in front may have ended TLS.
  const own = (encrypted ? ["https"] : ["http", "https"]).map((scheme) => new URL(`${scheme}://${host}`).origin);
  const sameSite = fetchSite === undefined || fetchSite === "same-origin" || fetchSite === "none";
  if (sameSite && (origin === undefined || own.includes(origin))) return;
  throw new FairleadError(
    "PERMISSION_DENIED",
    `a page of ${origin === undefined ? "another origin" : quote(origin)} may not use the Gateway; ` +
      "call it from a server, or serve both under one origin through a proxy that keeps the Host header",
    { reason: "ORIGIN_NOT_ALLOWED" },
  );
}
