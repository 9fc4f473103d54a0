import { timestampMs } from "@bufbuild/protobuf/wkt";
import {
  type AdapterStatus,
  LinkState,
  type LinkStatus,
  type SiteStatus,
  type StoreStatus,
} from "../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../lib/address.ts";
import { describeProblem } from "../lib/problem.ts";
import { inboxKindOf } from "../lib/routing/queue.ts";
import { exactBytes, formatBytes, formatDuration } from "../lib/units.ts";
import { counted, grouped, table } from "./output.ts";

const NONE = "-";

/** A site's status for a person: what needs attention, then the links with the worst first, then the adapters. */
export function statusLines(status: SiteStatus, wallMs: number): string[] {
  const { site, mode, machines, store, links, adapters } = status;
  const sections = [
    [`${site} (${[mode, ...machines].join(", ")})`, ...(store ? [storeLine(store)] : [])],
    attentionLines(status),
    links.length > 0 ? linkLines(links, wallMs) : ["No links."],
    adapters.length > 0 ? adapterLines(adapters) : [noAdapters(status)],
  ];
  return sections.filter((lines) => lines.length > 0).flatMap((lines, index) => (index > 0 ? ["", ...lines] : lines));
}

/** Only a status that is confined to a tenant lacks the store, and it leaves out the adapters that tenants share. */
function noAdapters({ store }: SiteStatus): string {
  return store
    ? "No adapters: put a file for each in config/drex-shared/adapters/."
    : "No adapter serves this tenant alone; those that it shares are not shown.";
}

function storeLine({ usedBytes, quotaBytes, diskFreeBytes, delayed, failuresWaiting }: StoreStatus): string {
  const parts = [
    `Store: ${size(usedBytes)} of ${exactBytes(quotaBytes)} used`,
    `${size(diskFreeBytes)} free on its disk`,
    delayed > 0n && `${grouped(delayed)} delayed`,
    failuresWaiting > 0n && `${counted(failuresWaiting, "failure")} waiting for Feedback`,
  ];
  return parts.filter(Boolean).join(", ");
}

function attentionLines({ alarms, breakers, problems }: SiteStatus): string[] {
  return [
    ...alarms.map(({ kind, detail }) => `ALARM ${kind}: ${detail}`),
    ...breakers.filter(({ open }) => open).map(({ name, reason }) => `UNREACHABLE ${name}: ${reason}`),
    ...problems.map((problem) => `${problem.warning ? "WARNING" : "ERROR"} ${describeProblem(problem)}`),
  ];
}

/** A table of the links, then a line for each that has more to say. */
export function linkLines(links: LinkStatus[], wallMs: number): string[] {
  const healthy = (link: LinkStatus): number => Number(link.state === LinkState.UP);
  const sorted = links.toSorted((a, b) => healthy(a) - healthy(b) || Number(b.oldestAgeMs - a.oldestAgeMs));
  const heading = ["LINK", "STATE", "WAITING", "OLDEST", "OUT", "IN", "ROUND TRIP", "SAVED", "DRAINS IN"];
  const rows = sorted.map((link) => [
    peerKey(link),
    stateCell(link),
    link.waiting > 0n ? `${grouped(link.waiting)} (${size(link.waitingBytes)})` : "0",
    link.waiting > 0n ? duration(link.oldestAgeMs) : NONE,
    `${size(link.sentBytesPerSecond)}/s`,
    `${size(link.receivedBytesPerSecond)}/s`,
    link.up ? duration(link.roundTripMs) : NONE,
    link.savedBytes > 0n ? size(link.savedBytes) : NONE,
    link.waiting > 0n && link.drainMs !== undefined ? duration(link.drainMs) : NONE,
  ]);
  return [...table([heading, ...rows]), ...sorted.flatMap((link) => remarksOn(link, wallMs))];
}

/** The age is that of the connection, so it says nothing of a pause or a limit. */
function stateCell({ state, stateAgeMs }: LinkStatus): string {
  const name = LinkState[state]?.toLowerCase() ?? "unknown";
  return state === LinkState.PAUSED || state === LinkState.LIMITED ? name : `${name} ${duration(stateAgeMs)}`;
}

function remarksOn(link: LinkStatus, wallMs: number): string[] {
  const { up, reason, lastSeenAt, remote, rateCapBytesPerSecond, dailyBudgetBytes, todayBytes } = link;
  const ago = (atMs: number): string => `${duration(Math.max(0, wallMs - atMs))} ago`;
  const reported = remote?.reportedAt ? ` (reported ${ago(timestampMs(remote.reportedAt))})` : "";
  const remarks = [
    reason,
    link.paused && link.state !== LinkState.PAUSED && "paused here",
    !up && lastSeenAt && `last heard ${ago(timestampMs(lastSeenAt))}`,
    remote?.waiting && `${grouped(remote.waiting)} waiting there${reported}`,
    rateCapBytesPerSecond > 0n && `capped at ${exactBytes(rateCapBytesPerSecond)}/s`,
    link.remoteRateCapBytesPerSecond > 0n && `capped there at ${exactBytes(link.remoteRateCapBytesPerSecond)}/s`,
    dailyBudgetBytes > 0n && `${size(todayBytes)} of today's ${exactBytes(dailyBudgetBytes)} used`,
  ].filter(Boolean);
  return remarks.length > 0 ? [`  ${peerKey(link)}${link.name && ` (${link.name})`}: ${remarks.join("; ")}`] : [];
}

function adapterLines(adapters: AdapterStatus[]): string[] {
  const rows = adapters.flatMap(({ name, sent, inboxes }) => {
    const cells = inboxes.map(({ inbox, draining, depth, oldestAgeMs, consumers, acknowledged }) => [
      inboxKindOf(inbox) + (draining ? " (draining)" : ""),
      grouped(depth),
      depth > 0n ? duration(oldestAgeMs) : NONE,
      String(consumers),
      grouped(acknowledged),
    ]);
    return (cells.length > 0 ? cells : [[NONE]]).map((row, index) => [
      ...(index ? ["", ""] : [name, grouped(sent)]),
      ...row,
    ]);
  });
  return table([["ADAPTER", "SENT", "INBOX", "DEPTH", "OLDEST", "CONSUMERS", "ACKNOWLEDGED"], ...rows]);
}

function size(bytes: number | bigint): string {
  return formatBytes(Number(bytes));
}

function duration(ms: number | bigint): string {
  return formatDuration(Number(ms));
}
