import { type Timestamp, timestampMs } from "@bufbuild/protobuf/wkt";
import type { Place } from "../../gen/fairlead/v1/failure_pb.ts";
import { Cause, Inbox, type Message } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress, imoOf, type Peer } from "../../lib/address.ts";
import { formatBytes, formatDuration } from "../../lib/units.ts";

export { exactBytes } from "../../lib/units.ts";

export type Amount = number | bigint;

/** What stands in a cell that has nothing to say. */
export const NOTHING = "–";

const numbers = new Intl.NumberFormat("en", { maximumFractionDigits: 1 });

export const count = (amount: Amount): string => numbers.format(amount);
export const bytes = (amount: Amount): string => formatBytes(Number(amount)).replace(/(\d{3})\.\d/, "$1");
export const byteRate = (perSecond: Amount): string => `${bytes(perSecond)}/s`;

export function plural(amount: Amount, noun: string): string {
  return `${count(amount)} ${noun}${Number(amount) === 1 ? "" : "s"}`;
}

/** A duration as exact as a glance needs: `42 s`, `3.5 h`, `12 d`. */
export function duration(ms: Amount): string {
  if (ms < 1000) return "<1 s";
  const [value, unit] = formatDuration(Number(ms)).split(" ");
  return `${unit === "s" || Number(value) >= 10 ? Math.floor(Number(value)) : value} ${unit}`;
}

export function ago(at: Timestamp, nowMs: number): string {
  const ms = nowMs - timestampMs(at);
  return ms < 2000 ? "just now" : `${duration(ms)} ago`;
}

/** Ships keep many time zones, so the console shows UTC alone. */
export function utc(ms: number): string {
  return `${new Date(ms).toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

export function dayOf(ms: number): string {
  return new Date(ms).toISOString().slice(0, 10);
}

const OPENING_WORD =
  /^(the|this|these|that|there|an?|no|nothing|it|its|cannot|only|invalid|paused|connected|waiting|attempt)\b[ ,]/;

/** Fairlead's messages are written for a terminal. A name at the start keeps its case, and a path at the end is left open. */
export function sentence(text: string): string {
  const opened = OPENING_WORD.test(text) ? text.replace(/^./, (letter) => letter.toUpperCase()) : text;
  return /[.?!]$|^$|\/\S*$/.test(opened) ? opened : `${opened}.`;
}

export function siteName(site: string): string {
  const imo = imoOf(site);
  return imo === undefined ? site.replace(/^c/, "C") : `Vessel ${imo}`;
}

export function linkName(link: Peer & { name?: string }): string {
  return link.name || link.tenant || siteName(link.site);
}

/** How a link is written in commands and addresses. */
export function linkId({ site, tenant }: Peer): string {
  return tenant === "" ? site : `${site} of ${tenant}`;
}

export function causeName(cause: Cause): string {
  return Cause[cause] ?? "UNKNOWN";
}

export function inboxName(inbox: Inbox): string {
  return (Inbox[inbox || Inbox.DIRECT] ?? "unknown").toLowerCase();
}

export function placeName(place: Place | undefined): string {
  if (place === undefined) return "before it reached a queue";
  if (place.delayed) return "held for its delay";
  if (place.link !== "") return `in the outbox to ${linkId({ site: place.link, tenant: place.tenant })}`;
  return `in the ${inboxName(place.inbox)} inbox of ${place.adapter}`;
}

export function destinationOf(message: Message | undefined): string {
  return message?.broadcast === undefined ? formatAddress(message?.target) : `topic ${message.broadcast.topic}`;
}
