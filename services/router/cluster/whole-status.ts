import { create } from "@bufbuild/protobuf";
import {
  type AdapterStatus,
  AlarmSchema,
  type InboxStatus,
  type LinkStatus,
  type SiteStatus,
  type Totals,
} from "../../../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../../../lib/address.ts";
import type { Report } from "./machines.ts";

/**
 * The whole site, from this machine's status and the others' reports. The depths in `own` count what lies in
 * RabbitMQ; those in a report count only what that machine has out of it.
 */
export function wholeStatus(name: string, own: SiteStatus, others: readonly Report[]): SiteStatus {
  const named = ({ name, status }: Report): SiteStatus["alarms"] => [
    ...status.alarms.map((alarm) => ({ ...alarm, detail: `on ${name}: ${alarm.detail}` })),
    ...status.breakers
      .filter(({ open }) => open)
      .map((each) => create(AlarmSchema, { kind: "machine", detail: `on ${name}, ${each.name}: ${each.reason}` })),
  ];
  return {
    ...others.reduce((whole, { status }) => addMachine(whole, status), own),
    alarms: [...own.alarms, ...others.flatMap(named)],
    machines: [name, ...others.map((other) => other.name)].sort(),
  };
}

function addMachine(whole: SiteStatus, other: SiteStatus): SiteStatus {
  const { store, totals } = whole;
  return {
    ...whole,
    adapters: combine(whole.adapters, other.adapters, ({ name }) => name, addAdapter),
    links: combine(whole.links, other.links, peerKey, addLink),
    store: store && other.store ? { ...store, ...sums(store, other.store, ["failuresWaiting"]) } : store,
    totals: totals && other.totals ? addTotals(totals, other.totals) : totals,
  };
}

function addAdapter(a: AdapterStatus, b: AdapterStatus): AdapterStatus {
  const inboxes = combine(a.inboxes, b.inboxes, ({ inbox }) => inbox, addInbox);
  return { ...a, ...sums(a, b, ["sent", "sentPerSecond"]), inboxes };
}

function addInbox(a: InboxStatus, b: InboxStatus): InboxStatus {
  return {
    ...a,
    ...sums(a, b, ["depth", "leased", "acknowledged", "acknowledgedPerSecond"]),
    oldestAgeMs: longer(a.oldestAgeMs, b.oldestAgeMs),
    // RabbitMQ has counted all of the other machine's consumers as one.
    consumers: Math.max(a.consumers + Math.max(0, b.consumers - 1), b.consumers),
  };
}

/** The machine that has the link, or had it last, speaks for it. */
function addLink(a: LinkStatus, b: LinkStatus): LinkStatus {
  const seen = ({ up, lastSeenAt }: LinkStatus): number =>
    up ? Number.POSITIVE_INFINITY : Number(lastSeenAt?.seconds ?? -1) + (lastSeenAt?.nanos ?? 0) / 1e9;
  const bIsLater = a.up && b.up ? b.stateAgeMs < a.stateAgeMs : seen(b) > seen(a);
  return {
    ...(bIsLater ? b : a),
    ...sums(a, b, ["waiting", "waitingBytes", "sent", "received", "sentBytes", "receivedBytes", "savedBytes"]),
    ...sums(a, b, ["todayBytes", "sentBytesPerSecond", "receivedBytesPerSecond"]),
    oldestAgeMs: longer(a.oldestAgeMs, b.oldestAgeMs),
  };
}

function addTotals(a: Totals, b: Totals): Totals {
  const onlyInB = b.failed.filter(({ cause }) => !a.failed.some((each) => each.cause === cause));
  const failed = combine(
    a.failed,
    b.failed,
    ({ cause }) => cause,
    (x, y) => ({ ...x, count: x.count + y.count }),
  );
  return {
    ...a,
    ...sums(a, b, ["accepted", "refused", "dropped", "replaced", "duplicates"]),
    failed: [...failed, ...onlyInB],
  };
}

/** Each of `own`, with its counterpart added if it has one. */
function combine<T>(own: T[], others: T[], keyOf: (each: T) => unknown, add: (a: T, b: T) => T): T[] {
  const byKey = new Map(others.map((each) => [keyOf(each), each]));
  return own.map((each) => {
    const other = byKey.get(keyOf(each));
    return other === undefined ? each : add(each, other);
  });
}

function sums<Key extends string, T extends Record<Key, number | bigint>>(a: T, b: T, keys: Key[]): Pick<T, Key> {
  // Both are numbers, or both bigints.
  return Object.fromEntries(keys.map((key) => [key, (a[key] as number) + (b[key] as number)])) as Pick<T, Key>;
}

function longer(a: bigint, b: bigint): bigint {
  return a > b ? a : b;
}
