import { invalid, quote } from "./errors.ts";

export type Tier = "vessel" | "central" | "cloud";

export const MAX_NAME_LENGTH = 150;
export const MAX_SITE_ID_BYTES = 255;

/** The source adapter of what Fairlead itself sends: notices and link status. */
export const SYSTEM_ADAPTER = "fairlead";

const VESSEL = "vessel:";

export function vesselSite(imo: string): string {
  return VESSEL + imo;
}

/** The id of a vessel's site, or undefined for any other site. */
export function imoOf(site: string): string | undefined {
  return site.startsWith(VESSEL) ? site.slice(VESSEL.length) : undefined;
}

export function isSite(text: string): boolean {
  const imo = imoOf(text);
  if (imo === undefined) return text === "central" || text === "cloud";
  return imo !== "" && Buffer.byteLength(imo) <= MAX_SITE_ID_BYTES;
}

export function checkSite(text: string, field: string): string {
  if (isSite(text)) return text;
  throw invalid(
    field,
    `${quote(text)} is not a site; write vessel:<imo> (an id of 1 to ${MAX_SITE_ID_BYTES} bytes), central or cloud`,
  );
}

export function tierOf(site: string): Tier {
  return site === "central" || site === "cloud" ? site : "vessel";
}

/** Whether an adapter of this tier may bear the name. Only the cloud has `namespace:appName`. */
export function isAdapterName(name: string, tier: Tier): boolean {
  if (name.length > MAX_NAME_LENGTH) return false;
  return /^[a-z0-9._-]+$/.test(name) || (tier === "cloud" && /^[\w.-]+:[\w.-]+$/.test(name));
}

export function checkAdapterName(name: string, tier: Tier, field: string): string {
  if (isAdapterName(name, tier)) return name;
  const namespaced = tier === "cloud" ? ", or namespace:appName" : "";
  throw invalid(
    field,
    `${quote(name)} is not an adapter name; use 1 to ${MAX_NAME_LENGTH} of a-z 0-9 . _ -${namespaced}`,
  );
}

export interface AddressParts {
  site: string;
  adapter: string;
}

/** Reads `<site>/<name>`. A vessel's id may hold slashes and a name may not, so the last one divides them. */
export function parseAddress(text: string, field: string): AddressParts {
  const slash = text.lastIndexOf("/");
  if (slash < 0) throw invalid(field, `${quote(text)} is not an address; write <site>/<name>, such as central/reports`);
  const site = checkSite(text.slice(0, slash), field);
  return { site, adapter: checkAdapterName(text.slice(slash + 1), tierOf(site), field) };
}

/** Checks what a search is given. The name is not judged: a malformed one may be just why a message failed. */
export function checkSiteOrAddress(text: string, field: string): string {
  if (isSite(text) || isSite(text.slice(0, Math.max(0, text.lastIndexOf("/"))))) return text;
  throw invalid(field, `${quote(text)} is not a site or an address; write central, vessel:<imo> or <site>/<name>`);
}

export function formatAddress(address: AddressParts | undefined): string {
  if (address === undefined) return "";
  return address.adapter === "" ? address.site : `${address.site}/${address.adapter}`;
}

/** The site at the other end of a link. At the cloud every peer is `central`, so the tenant tells them apart. */
export interface Peer {
  site: string;
  tenant: string;
}

const TENANT = "tenant:";

/** Names a peer in maps and stores: `vessel:<imo>`, `central`, `cloud` or `tenant:<id>`. */
export function peerKey(peer: Peer): string {
  return peer.tenant === "" ? peer.site : TENANT + peer.tenant;
}

export function peerOf(key: string): Peer {
  return key.startsWith(TENANT) ? { site: "central", tenant: key.slice(TENANT.length) } : { site: key, tenant: "" };
}
