import { createHash } from "node:crypto";
import { type Message, Priority, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import type { Head } from "./head.ts";

/** A body in memory (a Uint8Array is one) or in a store. Reading a stored body throws if it is damaged. */
export interface Body {
  readonly length: number;
  subarray(start?: number, end?: number): Uint8Array;
}

/** An accepted message, as it moves through a site. */
export interface Parcel {
  /** With `serial`, the message's id: the accepting site's tag, then the random id of that start of its Router. */
  readonly origin: string;
  readonly serial: number;
  readonly head: Head;
  readonly body: Body;
  /** When its TTL runs out, on this site's clock; undefined if it has none. */
  readonly deadlineMs: number | undefined;
}

/** A message as a sender hands it over. */
export interface Draft {
  readonly head: Head;
  readonly body: Uint8Array;
  readonly ttlMs: number | undefined;
  readonly delayMs: number;
}

export function idOf(parcel: Pick<Parcel, "origin" | "serial">): string {
  return `${parcel.origin}-${parcel.serial}`;
}

export function isOrigin(text: string): boolean {
  return /^[0-9a-z]{9,64}$/.test(text);
}

export function parseId(id: string): Pick<Parcel, "origin" | "serial"> | undefined {
  const [, origin = "", serial] = /^(\w+)-(\d{1,15})$/.exec(id) ?? [];
  return isOrigin(origin) ? { origin, serial: Number(serial) } : undefined;
}

/** How every id that a site mints begins. A link checks it, so that no vessel can use another's ids. */
export function siteTag(site: string): string {
  return createHash("sha256").update(site).digest("hex").slice(0, 8);
}

export function isExpired(parcel: Parcel, nowMs: number): boolean {
  return parcel.deadlineMs !== undefined && parcel.deadlineMs <= nowMs;
}

export function remainingMs(parcel: Parcel, nowMs: number): number | undefined {
  return parcel.deadlineMs === undefined ? undefined : Math.max(0, Math.ceil(parcel.deadlineMs - nowMs));
}

/** The whole message as a consumer sees it, with `body` in place of its own if given. */
export function messageOfParcel(parcel: Parcel, nowMs: number, body: Uint8Array = parcel.body.subarray()): Message {
  const leftMs = remainingMs(parcel, nowMs);
  return { ...parcel.head.message, id: idOf(parcel), body, ttlMs: leftMs === undefined ? undefined : BigInt(leftMs) };
}

/** The one instance of its adapter that a message is for, or "" for any. */
export function instanceOf(message: Message): string {
  if (message.instance !== "") return message.instance;
  const answers =
    message.scope === Scope.RESPONSE || message.scope === Scope.OUT_STREAM || message.notice !== undefined;
  return (answers && /^@([^/]+)\//.exec(message.correlationId)?.[1]) || "";
}

/** A queue has a lane for each rank, and serves lower ranks first. The numbers are those of the link's lanes. */
export const Rank = { FIRST: 1, HIGH: 2, NORMAL: 3, LOW: 4 } as const;
export type Rank = (typeof Rank)[keyof typeof Rank];
export const RANKS: readonly Rank[] = [Rank.FIRST, Rank.HIGH, Rank.NORMAL, Rank.LOW];

export function priorityRank(message: Message): Rank {
  if (message.notice !== undefined) return Rank.FIRST;
  return message.priority === Priority.HIGH ? Rank.HIGH : message.priority === Priority.LOW ? Rank.LOW : Rank.NORMAL;
}

/** In an inbox the first lane is for messages to one instance, so that a backlog never holds up a reply. */
export function inboxRank(message: Message): Rank {
  if (instanceOf(message) !== "") return Rank.FIRST;
  return message.notice === undefined ? priorityRank(message) : Rank.HIGH;
}
