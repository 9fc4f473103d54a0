import { create } from "@bufbuild/protobuf";
import { AddressSchema, Cause, type Message } from "../../../gen/fairlead/v1/message_pb.ts";
import { imoOf, isAdapterName, isSite, type Peer, SYSTEM_ADAPTER, tierOf } from "../../../lib/address.ts";
import { NO_BYTES } from "../../../lib/bytes.ts";
import { FairleadError, messageOf, quote } from "../../../lib/errors.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { checkForm, type MessageLimits } from "../../../lib/message/check.ts";
import { Head } from "../../../lib/message/head.ts";
import { siteTag } from "../../../lib/message/parcel.ts";

/** A head as this site will have it. */
export interface Vetted {
  head: Head;
  /** How the message's id must begin. */
  tag: string;
  /** Set if the message goes to the ledger instead. */
  fault?: Fault;
}

/**
 * Judges a head that came over a link. A peer speaks only for itself and the sites beyond it, so a source that it
 * may not claim becomes the peer itself, and the tenant is always that of the link.
 */
export function vet(head: Head, peer: Peer, here: string, limits: MessageLimits): Vetted {
  let claimed: Message;
  try {
    claimed = head.message;
  } catch (error) {
    const fault = { cause: Cause.OTHER, detail: `its headers from ${peer.site} cannot be read: ${messageOf(error)}` };
    return { ...vet(new Head(NO_BYTES), peer, here, limits), fault };
  }
  const speaksFor = (site: string): boolean => isSite(site) && isBeyond(site, peer.site, here);
  const site = speaksFor(claimed.source?.site ?? "") ? (claimed.source?.site as string) : peer.site;
  const source = create(AddressSchema, { site, adapter: claimed.source?.adapter });
  const message = { ...claimed, source, tenant: peer.tenant };
  const problem = problemOf(message, speaksFor, tierOf(here) === "cloud" || peer.site.startsWith("vessel:"), limits);
  const tooLarge = head.bytes.length > limits.maxHeaders + STAMP_BYTES;
  const fault = tooLarge ? overLimit("its headers are", limits.maxHeaders, here, "--max-headers") : problem;
  // Encoding anew drops any id, body or TTL that was written into the head, where it would mask the real one.
  return { head: Head.of(message), tag: siteTag(site), fault };
}

/** A notice goes ahead of everything and past a full queue, so it must stay small. */
export function bodyFault({ message }: Head, bytes: number, maxBody: number, here: string): Fault | undefined {
  if (bytes > 0 && message.notice !== undefined) return { cause: Cause.OTHER, detail: "a notice may have no body" };
  return bytes > maxBody ? overLimit("its body is", maxBody, here, "--max-body") : undefined;
}

/** What a site may add to a head that was within the limit when it was published: its source and tenant. */
export const STAMP_BYTES = 1024;

export function overLimit(what: string, limit: number, site: string, flag: string): Fault {
  return {
    cause: Cause.OVERFLOW,
    detail: `${what} over the limit of ${limit} bytes on ${site}; send less, or raise ${flag} there`,
  };
}

/** Whether `site` is the peer, or lies on its side of the link. */
function isBeyond(site: string, peer: string, here: string): boolean {
  if (peer !== "central") return site === peer;
  return here === "cloud" ? site !== "cloud" : site !== here;
}

function problemOf(
  message: Message,
  speaksFor: (site: string) => boolean,
  fromBelow: boolean,
  limits: MessageLimits,
): Fault | undefined {
  const other = (detail: string): Fault => ({ cause: Cause.OTHER, detail });
  const { source, notice, broadcast } = message;
  const { site = "", adapter = "" } = source ?? {};
  try {
    checkForm(message, limits);
  } catch (error) {
    const tooLarge = error instanceof FairleadError && error.reason === "TOO_LARGE";
    return { cause: tooLarge ? Cause.OVERFLOW : Cause.OTHER, detail: messageOf(error) };
  }
  if (!isAdapterName(adapter, tierOf(site)) && !(adapter === "" && broadcast !== undefined)) {
    return other(`its sender ${quote(adapter)} is not an adapter name`);
  }
  if (notice === undefined) {
    return adapter === SYSTEM_ADAPTER ? other(`only a notice may cross a link as ${SYSTEM_ADAPTER}`) : undefined;
  }
  // A message for anywhere may fail at Central, but on a vessel only one that was for it.
  const aboutOwn = imoOf(site) === undefined || notice.originalTarget?.site === site;
  const genuine = adapter === SYSTEM_ADAPTER && broadcast === undefined && notice.site === site && speaksFor(site);
  return genuine && (aboutOwn || !fromBelow) ? undefined : other(`${site} sent a notice about another site's message`);
}
