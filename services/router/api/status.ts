import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { timestampFromDate, timestampFromMs } from "@bufbuild/protobuf/wkt";
import {
  type AdapterStatusSchema,
  type HistogramSchema,
  type InboxStatusSchema,
  type LinkStatusSchema,
  type SiteStatus,
  SiteStatusSchema,
  type TotalsSchema,
} from "../../../gen/fairlead/v1/status_pb.ts";
import type { BreakerState } from "../../../lib/breaker.ts";
import { DELAYS, FAILURES, INBOX_KINDS, type InboxKind, inboxOf, inboxQueue } from "../../../lib/routing/queue.ts";
import type { Caller } from "../../../lib/security/caller.ts";
import type { Security } from "../../../lib/security/security.ts";
import { firstFullRank } from "../intake/room.ts";
import type { Link } from "../link/link.ts";
import type { Router } from "../router.ts";
import type { Histogram, Totals } from "../totals.ts";
import { stateOf } from "./waits.ts";

export const whole = (value: number): bigint => BigInt(Math.max(0, Math.round(value)));

export function statusOf(router: Router, security: Security, breakers: BreakerState[], caller: Caller): SiteStatus {
  const status = router.backend.status(ownStatus(router, security, breakers));
  return caller.tenant === "" ? status : confined(router, status, caller.tenant);
}

/** What this Router knows by itself. */
export function ownStatus(router: Router, security: Security, breakers: BreakerState[]): SiteStatus {
  const { directory, store, disk, settings, backend, keeper } = router;
  const names = new Set([
    ...directory.adapters.keys(),
    ...keeper.draining.map((queue) => inboxOf(queue)?.adapter ?? ""),
  ]);
  const expiresAt = security.certificateExpiresAt();
  const full = firstFullRank(store.usedBytes, router.sorter.capacityBytes) !== undefined;
  const filling = {
    kind: "store-full",
    detail: "the store is nearly full, and refuses senders; drain it, free disk space or raise --quota",
  };
  return create(SiteStatusSchema, {
    site: settings.site,
    adapters: [...names].sort().map((name) => adapterStatus(router, name)),
    links: router.links.all().map((link) => linkStatus(router, link)),
    store: {
      usedBytes: whole(store.usedBytes),
      quotaBytes: whole(settings.quota),
      fileBytes: whole(disk.fileBytes()),
      diskFreeBytes: whole(disk.freeBytes()),
      delayed: whole(store.depth(DELAYS)),
      failuresWaiting: whole(store.depth(FAILURES)),
    },
    breakers,
    alarms: [...router.alarms.list(), ...(full ? [filling] : []), ...security.alarms()],
    problems: directory.registrations.problems,
    mode: backend.mode,
    totals: totalsOf(router.totals),
    certificateExpiresAt: expiresAt && timestampFromDate(expiresAt),
  });
}

/** One tenant's share. An adapter that serves others too is left out, since its figures are theirs as well. */
function confined(
  { directory }: Router,
  { site, mode, links, adapters, alarms }: SiteStatus,
  tenant: string,
): SiteStatus {
  const isOwn = (tenants: string[] = []): boolean => tenants.length > 0 && tenants.every((each) => each === tenant);
  return create(SiteStatusSchema, {
    site,
    mode,
    links: links.filter((link) => link.tenant === tenant),
    adapters: adapters.filter(({ name }) => isOwn(directory.adapters.get(name)?.tenants)),
    alarms: alarms.filter((alarm) => alarm.tenant === tenant),
  });
}

function adapterStatus(router: Router, name: string): MessageInitShape<typeof AdapterStatusSchema> {
  const { total, perSecond } = router.totals.meter(name);
  const kinds = (Object.keys(INBOX_KINDS) as InboxKind[]).filter((kind) =>
    router.keeper.canRead(inboxQueue(kind, name)),
  );
  return {
    name,
    inboxes: kinds.map((kind) => inboxStatus(router, kind, name)),
    sent: whole(total),
    sentPerSecond: perSecond,
  };
}

function inboxStatus(router: Router, kind: InboxKind, adapter: string): MessageInitShape<typeof InboxStatusSchema> {
  const queue = inboxQueue(kind, adapter);
  const { depth, oldestAgeMs, directConsumers } = router.backend.inboxes.depth(queue);
  const { consumers, leased } = router.dispatcher.load(queue);
  const { total, perSecond } = router.totals.meter(queue);
  return {
    inbox: INBOX_KINDS[kind],
    depth: whole(depth),
    oldestAgeMs: whole(oldestAgeMs),
    consumers: consumers + directConsumers,
    leased,
    acknowledged: whole(total),
    acknowledgedPerSecond: perSecond,
    draining: !router.directory.inboxes.has(queue),
  };
}

export function linkStatus({ store, clock, directory }: Router, link: Link): MessageInitShape<typeof LinkStatusSchema> {
  link.countBytes();
  const { session, queue, record, limits, carried, sentBytes, receivedBytes, drainRate } = link;
  const nowMs = clock.now();
  const waitingBytes = store.bytes(queue);
  const seenAtMs = session === undefined ? record.lastSeenAtMs : clock.wall() - (nowMs - session.connection.heardMs);
  const { remote } = record;
  return {
    ...link.peer,
    ...stateOf(link),
    name: directory.lower.get(link.key)?.name,
    up: session !== undefined,
    stateAgeMs: whole(nowMs - link.changedMs),
    waiting: whole(store.depth(queue)),
    waitingBytes: whole(waitingBytes),
    oldestAgeMs: whole(store.oldestAgeMs(queue, nowMs)),
    sentBytesPerSecond: sentBytes.perSecond,
    receivedBytesPerSecond: receivedBytes.perSecond,
    roundTripMs: Math.round(link.roundTripMs),
    sentBytes: whole(sentBytes.total),
    receivedBytes: whole(receivedBytes.total),
    savedBytes: BigInt(carried.rawBytes - sentBytes.total - receivedBytes.total),
    drainMs: waitingBytes === 0 ? 0n : drainRate ? whole((waitingBytes * 1000) / drainRate) : undefined,
    lastSeenAt: seenAtMs === undefined ? undefined : timestampFromMs(Math.round(seenAtMs)),
    remote: remote && {
      waiting: whole(Math.min(remote.waiting, Number.MAX_SAFE_INTEGER)),
      oldestAgeMs: whole(remote.oldestAgeMs),
      reportedAt: timestampFromMs(remote.atMs),
    },
    paused: limits.paused,
    rateCapBytesPerSecond: whole(limits.rateCap),
    dailyBudgetBytes: whole(limits.dailyBudget),
    todayBytes: whole(link.airtime.todayBytes),
    sent: whole(carried.sent),
    received: whole(carried.received),
    upstream: link.upstream,
    remoteRateCapBytesPerSecond: session?.remote.rateCapBytesPerSecond,
  };
}

function totalsOf(totals: Totals): MessageInitShape<typeof TotalsSchema> {
  const histogram = ({ bounds, counts, sum }: Histogram): MessageInitShape<typeof HistogramSchema> => ({
    bounds,
    counts: counts.map(whole),
    sum,
  });
  return {
    accepted: whole(totals.accepted),
    refused: whole(totals.refused),
    dropped: whole(totals.dropped),
    replaced: whole(totals.replaced),
    duplicates: whole(totals.duplicates),
    failed: [...totals.failed].map(([cause, count]) => ({ cause, count: whole(count) })),
    commitSeconds: histogram(totals.commitSeconds),
    inboxSeconds: histogram(totals.inboxSeconds),
  };
}
