import { createHash } from "node:crypto";
import { Cause, type Message, Scope } from "../../../gen/fairlead/v1/message_pb.ts";
import { formatAddress, peerKey } from "../../../lib/address.ts";
import { NO_BYTES } from "../../../lib/bytes.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { type Head, perHead } from "../../../lib/message/head.ts";
import { idOf, inboxRank, isExpired, type Parcel, priorityRank, Rank } from "../../../lib/message/parcel.ts";
import type { InboxLoad } from "../../../lib/routing/capabilities.ts";
import type { Directory } from "../../../lib/routing/directory.ts";
import { causeName } from "../../../lib/routing/notice.ts";
import {
  DELAYS,
  describeQueue,
  FAILURES,
  inboxOf,
  linkQueue,
  placeOf,
  type Queue,
  SPOOL,
} from "../../../lib/routing/queue.ts";
import { type Routing, route } from "../../../lib/routing/route.ts";
import { KIB } from "../../../lib/units.ts";
import type { Site } from "../site.ts";
import { StoredBody } from "../store/blobs.ts";
import { type Indexing, MAX_INLINE_BYTES } from "../store/entries.ts";
import type { Lane } from "../store/lanes.ts";
import type { Entry, Notes } from "../store/record.ts";
import { capacityBytes, overShare, tenantOverShare } from "./room.ts";
import { isSecondNotice } from "./second-notice.ts";
import { Tally } from "./tally.ts";

/** A queue that a message is bound for, and its lane there. */
export interface Destination {
  queue: Queue;
  rank: Rank;
  tenant: string;
  inbox: boolean;
  maxDepth: number;
  /** Set if the message replaces older ones. */
  replaces: number | undefined;
}

export type Plan = Exclude<Routing, { kind: "queues" }> | { kind: "queues"; to: Destination[] };

/** A body is shared among its copies once that saves this much. */
const SHARE_FROM_BYTES = KIB;
const AMONG_FAILURES = { queue: FAILURES, rank: Rank.NORMAL, tenant: "" };

/** Puts accepted messages in their queues, or among the failures. All but `plan` run only inside `Store.write`. */
export class Sorter {
  readonly #tally: Tally;
  #planned: { directory: Directory; planOf: (head: Head) => Plan } | undefined;

  constructor(
    private readonly site: Site,
    readonly load: InboxLoad,
  ) {
    this.#tally = new Tally(site);
  }

  /** Where messages with this head go. It is worked out once, unless the choice depends on the inboxes' load. */
  plan(head: Head): Plan {
    const { directory } = this.site;
    if (head.message.capabilities !== undefined) return this.#plan(head);
    if (this.#planned?.directory !== directory) {
      this.#planned = { directory, planOf: perHead((each) => this.#plan(each)) };
    }
    return this.#planned.planOf(head);
  }

  destination(queue: Queue, { message }: Head): Destination {
    const { directory, settings } = this.site;
    const inbox = inboxOf(queue);
    const identity = replaceIdentity(message);
    return {
      queue,
      rank: inbox === undefined ? priorityRank(message) : inboxRank(message),
      tenant: inbox === undefined ? "" : message.tenant,
      inbox: inbox !== undefined,
      maxDepth: (inbox && directory.adapters.get(inbox.adapter)?.limits?.maxDepth) || settings.maxDepth,
      replaces:
        identity === "" ? undefined : createHash("sha256").update(queue).update(identity).digest().readUIntLE(0, 6),
    };
  }

  sort(parcel: Parcel, plan: Plan = this.plan(parcel.head)): void {
    if (plan.kind === "drop") this.#tally.dropped(parcel, plan.detail);
    else if (this.site.directory.tier !== "vessel" && isSecondNotice(this.site, parcel.head.message)) {
      this.#tally.dropped(parcel, "its sender has had a notice for that message already");
    } else if (plan.kind === "fail") this.fail(parcel, plan);
    else if (plan.to.length === 1) this.#enter(parcel, plan.to[0] as Destination);
    else this.#share(parcel, plan.to);
  }

  /** Holds a message until `dueMs`; it is routed then. */
  delay(parcel: Parcel, dueMs: number): void {
    const to = this.destination(DELAYS, parcel.head);
    this.#replace(parcel, to);
    const wakeMs = Math.min(dueMs, parcel.deadlineMs ?? dueMs);
    this.#append(to, parcel, { wakeMs, replaces: to.replaces, notes: { notBeforeMs: dueMs } });
  }

  /** An older message that is held for its delay must not fall due later, and take a newer one's place. */
  replaceDelayed(parcel: Parcel): void {
    if (parcel.head.message.replaceKey !== "") this.#replace(parcel, this.destination(DELAYS, parcel.head));
  }

  /** Hands a message to the ledger. `queue` is where it failed, if it had reached one. */
  fail(parcel: Parcel, fault: Fault, queue?: Queue, bodyLost = false): void {
    const { clock } = this.site;
    const { cause, detail, attempts } = fault;
    const notes: Notes = { failure: { cause, detail, attempts, queue, atMs: clock.wall(), bodyLost } };
    const { origin, serial, head } = parcel;
    const failed = { origin, serial, head, body: bodyLost ? NO_BYTES : parcel.body, deadlineMs: undefined };
    this.#append(AMONG_FAILURES, failed, { notes });
    this.#tally.failed(parcel, fault, `${idOf(parcel)} failed as ${causeName(cause)}: ${detail}`);
  }

  /** Moves an entry from its queue to the failures, unless it is gone already. */
  failEntry(entry: Entry, fault: Fault, bodyLost = false): void {
    const { entries, lanes } = this.site.store;
    const withHistory = { attempts: entry.notes?.attempts, ...fault };
    entries.remove(entry, () => this.fail(entry, withHistory, lanes.get(entry.laneId)?.queue, bodyLost));
  }

  /** Stores the copy of a message that a cluster has lent to this machine's link or Feedback. Returns its lane. */
  lend(parcel: Parcel, queue: Queue, notes: Notes): Lane {
    const { lanes, entries } = this.site.store;
    const { message } = parcel.head;
    const lane = lanes.open(queue, queue === FAILURES ? AMONG_FAILURES.rank : priorityRank(message));
    entries.append(lane, parcel, { wakeMs: parcel.deadlineMs, notes: { ...notes, lent: true } });
    if (isAwaited(message)) lane.hurried = lane.last;
    return lane;
  }

  drop(parcel: Parcel, detail: string): void {
    this.#tally.dropped(parcel, detail);
  }

  get capacityBytes(): number {
    const { settings, store, disk } = this.site;
    return capacityBytes(settings.quota, store.usedBytes, disk.freeBytes());
  }

  /** Whether a queue is at its depth limit. At the cloud each tenant has that depth to itself. */
  atDepth({ queue, tenant, inbox, maxDepth, rank }: Destination): boolean {
    const { store, backend } = this.site;
    if (!inbox && rank === Rank.FIRST) return false;
    // What an inbox holds in RabbitMQ is counted afresh when the message is forwarded there.
    let depth = (!inbox && backend.cluster?.ready(queue)) || 0;
    for (const lane of store.lanes.of(queue)) if (lane.tenant === tenant) depth += lane.depth;
    return depth >= maxDepth;
  }

  /** Whether a lane, or its tenant, has taken its share of a store that is filling. A vessel's outbox and a spool may take it all. */
  overShare({ queue, rank, tenant, inbox }: Destination): boolean {
    const { store, backend, directory } = this.site;
    if (inbox ? backend.mode !== "embedded" : directory.tier === "vessel") return false;
    const { usedBytes } = store;
    const capacity = this.capacityBytes;
    if (overShare(store.lanes.find(queue, rank, tenant)?.bytes ?? 0, usedBytes, capacity)) return true;
    // The sum is worth making only once the store is full enough for it to matter.
    if (directory.tier !== "cloud" || !tenantOverShare(usedBytes, usedBytes, capacity)) return false;
    const owner = inbox ? tenant : placeOf(queue).tenant;
    const isNotice = inbox ? inboxOf(queue)?.kind === "feedback" : rank === Rank.FIRST;
    return owner !== "" && !isNotice && tenantOverShare(this.#bytesOf(owner), usedBytes, capacity);
  }

  /** What waits at the cloud from a tenant, and for it. */
  #bytesOf(tenant: string): number {
    const { lanes } = this.site.store;
    const outbox = linkQueue(peerKey({ site: "central", tenant }));
    let bytes = 0;
    for (const queue of lanes.queues()) {
      for (const lane of lanes.of(queue)) if (queue === outbox || lane.tenant === tenant) bytes += lane.bytes;
    }
    return bytes;
  }

  /** The waiting entries that a message would replace. */
  replaceable(parcel: Pick<Parcel, "head">, { queue, replaces }: Destination): Entry[] {
    if (replaces === undefined) return [];
    const { entries, lanes } = this.site.store;
    const identity = replaceIdentity(parcel.head.message);
    return entries.withReplaceHash(replaces).filter((old) => {
      const lane = lanes.get(old.laneId);
      if (lane?.queue !== queue || old.position <= Math.max(lane.held, lane.begun)) return false;
      return replaceIdentity(old.head.message) === identity;
    });
  }

  #plan(head: Head): Plan {
    const routing = route(head.message, this.site.directory, this.load);
    if (routing.kind !== "queues") return routing;
    return { kind: "queues", to: routing.queues.map((queue) => this.destination(queue, head)) };
  }

  #share(parcel: Parcel, destinations: Destination[]): void {
    const { blobs } = this.site.store;
    const { body } = parcel;
    const worthIt = body.length > MAX_INLINE_BYTES || body.length * (destinations.length - 1) > SHARE_FROM_BYTES;
    const shared = worthIt && !(body instanceof StoredBody) ? blobs.create(body as Uint8Array) : undefined;
    const copy = shared === undefined ? parcel : { ...parcel, body: shared };
    for (const to of destinations) this.#enter(copy, to);
    if (shared !== undefined) blobs.release(shared.blob);
  }

  #enter(parcel: Parcel, to: Destination): void {
    const { clock } = this.site;
    const { queue } = to;
    if (parcel.deadlineMs !== undefined && isExpired(parcel, clock.now())) {
      this.fail(parcel, { cause: Cause.EXPIRED, detail: `its TTL ran out before ${describeQueue(queue)}` }, queue);
    } else if (this.#replace(parcel, to) || !(this.atDepth(to) || this.overShare(to))) {
      const lane = this.#append(to, parcel, { wakeMs: parcel.deadlineMs, replaces: to.replaces });
      if (!to.inbox && isAwaited(parcel.head.message)) lane.hurried = lane.last;
    } else {
      const limit = this.atDepth(to) ? `${to.maxDepth} messages` : "its share of the store";
      const detail = `${describeQueue(queue)} is full: it holds ${limit}; drain it, or raise the limit, then replay`;
      this.fail(parcel, { cause: Cause.OVERFLOW, detail }, queue);
    }
  }

  /** In a cluster everything goes by way of the spool. */
  #append(to: Pick<Destination, "queue" | "rank" | "tenant">, parcel: Parcel, indexing: Indexing): Lane {
    const { lanes, entries } = this.site.store;
    const spooled = this.site.settings.cluster;
    const lane = spooled ? lanes.open(SPOOL, Rank.NORMAL) : lanes.open(to.queue, to.rank, to.tenant);
    entries.append(lane, parcel, spooled ? { notes: { ...indexing.notes, to: to.queue } } : indexing);
    return lane;
  }

  /** A message that comes late, behind another priority, does not replace those that were sent after it. */
  #replace(parcel: Parcel, to: Destination): boolean {
    if (to.replaces === undefined) return false;
    const older = this.replaceable(parcel, to).filter(
      (old) => old.origin !== parcel.origin || old.serial < parcel.serial,
    );
    for (const old of older) this.site.store.entries.remove(old);
    this.#tally.replaced(older.length);
    return older.length > 0;
  }
}

function replaceIdentity({ replaceKey, source, target, broadcast, tenant, capabilities }: Message): string {
  if (replaceKey === "") return "";
  const reach = broadcast && [broadcast.topic, broadcast.vessel, broadcast.central, broadcast.cloud];
  const wanted = capabilities && [capabilities.required, capabilities.optional];
  return JSON.stringify([replaceKey, formatAddress(source), formatAddress(target), reach, wanted, tenant]);
}

/** Someone is waiting on the answer. */
function isAwaited({ scope }: Message): boolean {
  return scope >= Scope.REQUEST && scope <= Scope.OUT_STREAM;
}
