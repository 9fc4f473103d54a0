import { timestampMs } from "@bufbuild/protobuf/wkt";
import { LinkState, type LinkStatus, type SiteStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { DAY_MS, GIB } from "../../lib/units.ts";
import { bytes, duration, linkName, plural } from "./format.ts";

export type Tone = "bad" | "warn" | "busy" | "good" | "quiet";

/** What a link's figures mean to an operator, worst first. */
export const CONDITIONS = {
  refused: { label: "Refused", tone: "bad" },
  down: { label: "Down", tone: "bad" },
  stalled: { label: "Stalled", tone: "warn" },
  limited: { label: "Limited", tone: "warn" },
  paused: { label: "Paused", tone: "warn" },
  unseen: { label: "Never seen", tone: "quiet" },
  draining: { label: "Draining", tone: "busy" },
  up: { label: "Up", tone: "good" },
} as const satisfies Record<string, { label: string; tone: Tone }>;

export type Condition = keyof typeof CONDITIONS;
export const WORST_FIRST = Object.keys(CONDITIONS) as Condition[];

/** Live traffic is always a little behind; a backlog is what is older than this. */
const BACKLOG_AGE_MS = 5000;
const STALLED_AFTER_MS = 120_000;
/** Heartbeats alone stay below this. */
const MOVING_BYTES_PER_SECOND = 20;

export function conditionOf(link: LinkStatus): Condition {
  if (link.state === LinkState.REFUSED) return "refused";
  if (!link.up) return link.lastSeenAt === undefined && link.waiting === 0n && !link.upstream ? "unseen" : "down";
  if (link.state === LinkState.PAUSED) return "paused";
  if (link.state === LinkState.LIMITED) return "limited";
  const stuckMs = link.waiting === 0n ? 0 : Math.min(Number(link.oldestAgeMs), Number(link.stateAgeMs));
  if (stuckMs >= STALLED_AFTER_MS && link.sentBytesPerSecond < MOVING_BYTES_PER_SECOND) return "stalled";
  return oldestMs(link) >= BACKLOG_AGE_MS ? "draining" : "up";
}

export function inTrouble(condition: Condition): boolean {
  return ["bad", "warn"].includes(CONDITIONS[condition].tone);
}

export function reasonOf(link: LinkStatus): string {
  return conditionOf(link) === "stalled" ? "connected, but its backlog does not move" : link.reason;
}

/** The age of the oldest message that is known to wait at either end. */
function oldestMs({ waiting, oldestAgeMs, remote }: LinkStatus): number {
  return Math.max(waiting > 0n ? Number(oldestAgeMs) : 0, remote?.waiting ? Number(remote.oldestAgeMs) : 0);
}

/** A figure of the backlog at whichever end has the worse one. */
export interface Worse {
  ms: number;
  there: boolean;
}

function worse(hereMs: number | undefined, thereMs: number | undefined): Worse | undefined {
  if (thereMs !== undefined && thereMs > (hereMs ?? -1)) return { ms: thereMs, there: true };
  return hereMs === undefined ? undefined : { ms: hereMs, there: false };
}

/** What was waiting at the other end when a link went down has been growing older since. */
export function oldestOf({ up, waiting, oldestAgeMs, remote }: LinkStatus, nowMs: number): Worse | undefined {
  const sinceMs = up || remote?.reportedAt === undefined ? 0 : Math.max(0, nowMs - timestampMs(remote.reportedAt));
  return worse(
    waiting > 0n ? Number(oldestAgeMs) : undefined,
    remote?.waiting ? Number(remote.oldestAgeMs) + sinceMs : undefined,
  );
}

/** The other end reports only a count, so its time is judged by what its messages have cost so far. */
export function drainOf(link: LinkStatus): Worse | undefined {
  const { waiting, drainMs, remote, received, receivedBytes, receivedBytesPerSecond: rate } = link;
  const arriving = link.up && received > 0n && rate >= MOVING_BYTES_PER_SECOND;
  return worse(
    waiting > 0n && drainMs !== undefined ? Number(drainMs) : undefined,
    arriving && remote?.waiting ? (1000 * Number(remote.waiting * receivedBytes)) / Number(received) / rate : undefined,
  );
}

export interface RankedLink {
  link: LinkStatus;
  condition: Condition;
}

const names = new Intl.Collator("en", { numeric: true });
export const byName = (a: LinkStatus, b: LinkStatus): number => names.compare(linkName(a), linkName(b));

/** By condition, then by who has been kept waiting longest. Healthy links go by name, so that they keep their places. */
export function rankLinks(links: LinkStatus[], nowMs: number): RankedLink[] {
  const silentMs = (link: LinkStatus): number =>
    link.up || link.lastSeenAt === undefined ? 0 : nowMs - timestampMs(link.lastSeenAt);
  return links
    .map((link) => {
      const condition = conditionOf(link);
      const waitMs = condition === "up" ? 0 : Math.max(oldestMs(link), silentMs(link));
      return { link, condition, rank: WORST_FIRST.indexOf(condition), waitMs };
    })
    .sort((a, b) => a.rank - b.rank || b.waitMs - a.waitMs || byName(a.link, b.link));
}

export interface Concern {
  tone: "bad" | "warn";
  text: string;
  /** The page that says more. */
  page?: string;
}

const FULL_SHARE = 0.8;
const CERTIFICATE_WARNING_MS = 30 * DAY_MS;

/** What is wrong with the site itself, as against its links. */
export function concernsOf(status: SiteStatus, nowMs: number): Concern[] {
  const concerns: Concern[] = status.alarms.map(({ detail }) => ({ tone: "bad", text: detail }));
  // The upstream's breaker is open whenever that link is down, which is routine at sea and has its own row.
  for (const { name, reason } of status.breakers.filter(({ name, open }) => open && name !== "upstream")) {
    concerns.push({ tone: "bad", text: `the Router cannot use ${name}${reason && `: ${reason}`}` });
  }
  const { store, certificateExpiresAt } = status;
  if (store?.quotaBytes && Number(store.usedBytes) >= FULL_SHARE * Number(store.quotaBytes)) {
    const text = `the store holds ${bytes(store.usedBytes)} of its ${bytes(store.quotaBytes)}; drain it or raise --quota`;
    concerns.push({ tone: "warn", text });
  }
  if (store?.diskFreeBytes && store.diskFreeBytes < GIB) {
    concerns.push({ tone: "warn", text: `the store's disk has only ${bytes(store.diskFreeBytes)} free` });
  }
  const leftMs = certificateExpiresAt === undefined ? Infinity : timestampMs(certificateExpiresAt) - nowMs;
  if (leftMs <= 0) concerns.push({ tone: "bad", text: "this site's certificate has expired; issue a new one" });
  else if (leftMs < CERTIFICATE_WARNING_MS) {
    concerns.push({ tone: "warn", text: `this site's certificate expires in ${duration(leftMs)}; issue a new one` });
  }
  const errors = status.problems.filter(({ warning }) => !warning).length;
  if (errors > 0) {
    concerns.push({ tone: "warn", text: `the registration files have ${plural(errors, "error")}`, page: "adapters" });
  }
  return concerns;
}
