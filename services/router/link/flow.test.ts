import { describe, expect, it } from "vitest";
import { Rank } from "../../../lib/message/parcel.ts";
import { PROFILES } from "../../../lib/relay/profiles.ts";
import { KIB, MIB } from "../../../lib/units.ts";
import { Flow } from "./flow.ts";

/** Drives a Flow over a line of a fixed rate and round trip, on virtual time. `waiting` is bytes by rank. */
function drive({ roundTripMs, bitsPerSecond }, waiting: Record<number, number>, { cap = 0, untilMs = 1e9 } = {}) {
  const flow = new Flow(250);
  const acks: number[] = [];
  const sent = {};
  let [nowMs, busyUntilMs, longestQueueMs] = [0, 0, 0];
  const put = (bytes) => {
    busyUntilMs = Math.max(busyUntilMs, nowMs) + (bytes * 8000) / bitsPerSecond;
    longestQueueMs = Math.max(longestQueueMs, busyUntilMs - nowMs);
    acks.push(busyUntilMs + roundTripMs);
  };
  const measure = () => {
    flow.pacer.sent(40, 0, true, nowMs);
    put(40);
  };
  measure();
  while (nowMs < untilMs && Object.values(waiting).some((bytes) => bytes > 0)) {
    const offers = Object.entries(waiting).flatMap(([rank, bytes]) => (bytes > 0 ? { rank: +rank, bytes } : []));
    const step = flow.next(offers, cap, nowMs);
    if (step.kind === "measure") measure();
    else if (step.kind === "send") {
      const bytes = Math.min(step.wireBytes, waiting[step.rank]);
      waiting[step.rank] -= bytes;
      sent[step.rank] = (sent[step.rank] ?? 0) + bytes;
      flow.sentData(step.rank, bytes, bytes, waiting[step.rank] === 0, nowMs);
      put(bytes);
    } else {
      nowMs = Math.min(step.untilMs, acks[0] ?? Number.POSITIVE_INFINITY);
      if (acks[0] <= nowMs) flow.pacer.acknowledged(acks.splice(0, 1).length, nowMs);
    }
  }
  const bytes = Object.values(sent).reduce((sum, each) => sum + each);
  const idleMs = busyUntilMs - (bytes * 8000) / bitsPerSecond;
  return { sent, longestQueueMs, idleMs, endMs: busyUntilMs, isCable: flow.pacer.isCable };
}

const LINES = {
  ...PROFILES,
  lan: { roundTripMs: 1, bitsPerSecond: 1e9 },
  slow: { roundTripMs: 5000, bitsPerSecond: 128_000 },
};

describe.each(["leo", "vsat", "iridium", "slow"])("on %s", (name) => {
  const line = LINES[name];
  const seconds = (count) => (count * line.bitsPerSecond) / 8;

  it("fills the line within three round trips", () => {
    expect(drive(line, { [Rank.NORMAL]: seconds(25) }).idleMs).toBeLessThan(3 * line.roundTripMs);
  });

  it("keeps the line 95% full for ten minutes, and never queues more than a few seconds of it", () => {
    const { idleMs, endMs, longestQueueMs } = drive(line, { [Rank.NORMAL]: seconds(600) });
    expect(idleMs / endMs).toBeLessThan(0.05);
    expect(longestQueueMs).toBeLessThan(Math.max(5000, 2.5 * line.roundTripMs));
  });
});

it("carries a short backlog over vsat with under a round trip of the line unused", () => {
  expect(drive(LINES.vsat, { [Rank.NORMAL]: 280 * KIB }).idleMs).toBeLessThan(600);
});

it("leaves each lower priority a share under a flood of high", () => {
  const flood = { [Rank.HIGH]: 1e12, [Rank.NORMAL]: 1e12, [Rank.LOW]: 1e12 };
  const { sent } = drive(LINES.vsat, flood, { untilMs: 600_000 });
  const total = sent[Rank.HIGH] + sent[Rank.NORMAL] + sent[Rank.LOW];
  expect(sent[Rank.HIGH] / total).toBeGreaterThan(0.75);
  expect(sent[Rank.LOW] / total).toBeGreaterThan(0.08);
  expect(sent[Rank.NORMAL] / total).toBeGreaterThan(0.08);
});

it.each([1000, 20_000, MIB])("holds a cap of %i bytes a second within 2%", (cap) => {
  const { endMs } = drive(LINES.lan, { [Rank.NORMAL]: 60 * cap }, { cap });
  expect(endMs / 60_000).toBeCloseTo(1, 1.4);
});

it.each([
  ["a cable", true, LINES.lan],
  ["a fast satellite", false, LINES.leo],
  ["a slow radio nearby", false, { roundTripMs: 5, bitsPerSecond: 512_000 }],
])("spends bytes to save time on %s: %s", (_, isCable, line) => {
  expect(drive(line, { [Rank.NORMAL]: 4 * MIB })).toMatchObject({ isCable });
});
