import { beforeAll, expect, it } from "vitest";
import { sleep } from "../../lib/clock.ts";
import { DAY_MS } from "../../lib/units.ts";
import { receive, type Site, send, sendAll, setFaults, textOf } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { crossed, drained, LEAN, nextNotice, numbered, offline } from "./helpers.ts";

const mesh = useMesh();
let central: Site;
let vessel: Site;

beforeAll(async () => {
  central = await mesh.prepare("central", { processes: LEAN, adapters: ["office"] });
  vessel = await mesh.prepare("vessel:1", { above: central, adapters: ["sensors"] });
  await Promise.all([setFaults(central, {}), setFaults(vessel, { clockShiftMs: -Date.now() })]);
  await Promise.all([central.start(), vessel.start()]);
  await Promise.all([vessel.knows("sensors"), vessel.linked()]);
});

const up = (body, fields) => send(vessel, "sensors", "central/office", body, fields);

/** Checks that what is left of a TTL is what has not passed since `sinceMs`. */
function expectLeft(message, ttlMs: number, sinceMs: number) {
  expect(Number(message.ttlMs)).toBeLessThanOrEqual(ttlMs);
  expect(Number(message.ttlMs)).toBeGreaterThan(ttlMs - (performance.now() - sinceMs) - 2000);
}

it.each([
  ["at 1970", -Date.now()],
  ["a day behind", -DAY_MS],
  ["a day ahead", DAY_MS],
])("a 60 s TTL lasts about 60 s in both directions with the vessel's clock %s", async (_name, clockShiftMs) => {
  await setFaults(vessel, { clockShiftMs });
  const sinceMs = performance.now();
  await up("up", { ttlMs: 60_000n });
  await send(central, "office", "vessel:1/sensors", "down", { ttlMs: 60_000n });
  for (const [message] of [await receive(central, "office"), await receive(vessel, "sensors")])
    expectLeft(message, 60_000, sinceMs);
});

it("a step of either clock expires no backlog and releases no delay, also after a restart", async () => {
  await setFaults(vessel, { clockShiftMs: -Date.now() });
  await offline(vessel);
  const sinceMs = performance.now();
  await sendAll(vessel, "sensors", "central/office", numbered(20), { ttlMs: 600_000n });
  await up("delayed", { delayMs: 3_600_000n });
  await Promise.all([setFaults(vessel, {}), setFaults(central, { clockShiftMs: -400 * DAY_MS })]);
  await up("after the step", { ttlMs: 600_000n });
  await vessel.restart("router");
  vessel.relay.restore();
  await drained(vessel);
  await setFaults(central, { clockShiftMs: 400 * DAY_MS });
  const messages = await receive(central, "office", 21);
  expect(messages.map(textOf)).toEqual([...numbered(20), "after the step"]);
  for (const message of messages) expectLeft(message, 600_000, sinceMs);
  expect((await vessel.status()).store.delayed).toBe(1n);
});

it("a short TTL behind a year's expires with a notice while the link is down, and a 30-day delay waits", async () => {
  await offline(vessel);
  const { delayed } = (await vessel.status()).store;
  await up("a year", { ttlMs: BigInt(365 * DAY_MS), requestFeedback: true });
  await up("a month late", { delayMs: BigInt(30 * DAY_MS) });
  const sinceMs = performance.now();
  const id = await up("short", { ttlMs: 500n, requestFeedback: true });
  await sleep(50);
  await setFaults(vessel, { clockShiftMs: -DAY_MS });
  expect(await nextNotice(vessel, "sensors")).toMatchObject({ cause: "EXPIRED", originalId: id, site: "vessel:1" });
  expect(performance.now() - sinceMs).toBeGreaterThanOrEqual(500);
  vessel.relay.restore();
  expect(await crossed(vessel, central, "office")).toEqual(["a year"]);
  expect((await vessel.status()).store.delayed).toBe(delayed + 1n);
});
