import { create } from "@bufbuild/protobuf";
import { type Place, PlaceSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { Inbox } from "../../gen/fairlead/v1/message_pb.ts";
import { peerKey, peerOf } from "../address.ts";

/** Names one of a site's queues: `<inbox kind>/<adapter>`, `link/<peer key>`, `delays` or `failures`. */
export type Queue = string;

export const DELAYS: Queue = "delays";
export const FAILURES: Queue = "failures";
/** In a cluster, what is on its way from this machine to any of those queues. */
export const SPOOL: Queue = "spool";

export type InboxKind = "direct" | "broadcast" | "feedback";
export const INBOX_KINDS: Readonly<Record<InboxKind, Inbox>> = {
  direct: Inbox.DIRECT,
  broadcast: Inbox.BROADCAST,
  feedback: Inbox.FEEDBACK,
};

export function inboxKindOf(inbox: Inbox): InboxKind {
  return inbox === Inbox.BROADCAST ? "broadcast" : inbox === Inbox.FEEDBACK ? "feedback" : "direct";
}

export function inboxQueue(kind: InboxKind, adapter: string): Queue {
  return `${kind}/${adapter}`;
}

export function linkQueue(peer: string): Queue {
  return `link/${peer}`;
}

/** The inbox that a queue is, if it is one. */
export function inboxOf(queue: Queue): { kind: InboxKind; adapter: string } | undefined {
  const slash = queue.indexOf("/");
  const kind = queue.slice(0, slash);
  return Object.hasOwn(INBOX_KINDS, kind) ? { kind: kind as InboxKind, adapter: queue.slice(slash + 1) } : undefined;
}

/** The key of the peer whose outbox a queue is, if it is one. */
export function linkOf(queue: Queue): string | undefined {
  return queue.startsWith("link/") ? queue.slice("link/".length) : undefined;
}

export function placeOf(queue: Queue): Place {
  const inbox = inboxOf(queue);
  if (inbox !== undefined) return create(PlaceSchema, { adapter: inbox.adapter, inbox: INBOX_KINDS[inbox.kind] });
  const link = linkOf(queue);
  if (link === undefined) return create(PlaceSchema, { delayed: queue === DELAYS });
  const { site, tenant } = peerOf(link);
  return create(PlaceSchema, { link: site, tenant });
}

/** The inbox or outbox that a place is, if it is one. */
export function queueOf(place: Place): Queue | undefined {
  if (place.adapter !== "") return inboxQueue(inboxKindOf(place.inbox), place.adapter);
  return place.link === "" ? undefined : linkQueue(peerKey({ site: place.link, tenant: place.tenant }));
}

/** A queue in words, for details and logs. */
export function describeQueue(queue: Queue): string {
  const inbox = inboxOf(queue);
  if (inbox !== undefined) return `the ${inbox.kind} inbox of ${inbox.adapter}`;
  const link = linkOf(queue);
  return link === undefined ? `the queue of ${queue}` : `the outbox for ${link}`;
}
