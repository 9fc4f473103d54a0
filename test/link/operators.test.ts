import { randomBytes } from "node:crypto";
import { afterEach, beforeAll, expect, it } from "vitest";
import { Area, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { LinkState } from "../../gen/fairlead/v1/status_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { telemetry } from "../../lib/relay/telemetry.ts";
import { drain, publishAll, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { crossed, depth, drained, LEAN, numbered, offline, texts } from "./helpers.ts";

const STATUS_TOPIC = "abs.drex.vessel.central.connection.status";
const subscriber = (Name: string, ...Topics: string[]) => ({ Name, Broadcast: { Enable: true, Topics } });

const mesh = useMesh();
let central: Site;
let vessel: Site;

beforeAll(async () => {
  const watcher = subscriber("watcher", STATUS_TOPIC);
  ({ central, vessel } = await mesh.pair(
    { processes: LEAN, adapters: ["office", watcher, subscriber("a", "news.#"), subscriber("b", "news.*", "#.today")] },
    { processes: LEAN, adapters: ["sensors", watcher] },
  ));
});

afterEach(async () => {
  vessel.relay.setProfile("lan");
  vessel.relay.restore();
  await Promise.all([change(vessel, { reset: true }), change(central, { reset: true })]);
  await Promise.all([crossed(vessel, central, "office"), crossed(central, vessel, "sensors")]);
});

const change = (site, fields) =>
  site.router.call.updateLink({ site: site === vessel ? "central" : "vessel:1", ...fields });
const up = (body, fields?) => send(vessel, "sensors", "central/office", body, fields);
const noise = (count: number, bytes: number) => Array.from({ length: count }, () => randomBytes(bytes));
const broadcast = (topic: string, body, reach: object = { central: Area.WIDE }) =>
  publishAll(vessel, [{ source: { adapter: "sensors" }, broadcast: { topic, ...reach }, body: Buffer.from(body) }]);

/** A new connection measures the line afresh. */
async function redial(profile) {
  await offline(vessel);
  vessel.relay.setProfile(profile);
  vessel.relay.resetCounts();
  vessel.relay.restore();
}

it("high and normal priority overtake in the middle of a large message", async () => {
  await redial({ roundTripMs: 40, bitsPerSecond: 1_000_000 });
  const large = randomBytes(4_000_000);
  await up(large, { priority: Priority.LOW });
  await until(() => vessel.relay.bytes.up > 50_000);
  await up("normal");
  await up("high", { priority: Priority.HIGH });
  expect((await texts(central, "office", 2)).sort()).toEqual(["high", "normal"]);
  expect(vessel.relay.bytes.up).toBeLessThan(large.length / 2);
  vessel.relay.setProfile("lan");
  expect(large.equals((await receive(central, "office"))[0].body)).toBe(true);
});

it("low priority keeps a share under a flood of high", async () => {
  await offline(vessel);
  await sendAll(vessel, "sensors", "central/office", noise(3000, 1000), { priority: Priority.HIGH });
  await send(vessel, "sensors", "central/a", "low", { priority: Priority.LOW });
  await redial({ roundTripMs: 40, bitsPerSecond: 2_000_000 });
  expect(await texts(central, "a")).toEqual(["low"]);
  expect(await depth(central, "office")).toBeLessThan(1500);
});

it("a rate cap set at one end holds the other within a tenth, and changes while running", async () => {
  await change(central, { rateCapBytesPerSecond: 20_000n });
  await sendAll(vessel, "sensors", "central/office", noise(2000, 1000));
  // A busy machine can only lower a rate, so the benchmark shows how closely the cap is used.
  for (const cap of [20_000, 200_000]) {
    await change(central, { rateCapBytesPerSecond: BigInt(cap) });
    await sleep(300);
    const [bytes, startMs] = [vessel.relay.bytes.up, performance.now()];
    await until(() => vessel.relay.bytes.up - bytes >= 2 * cap, { everyMs: 5 });
    expect(((vessel.relay.bytes.up - bytes) / (performance.now() - startMs)) * 1000).toBeLessThan(1.1 * cap);
  }
});

it("past the daily budget only high priority travels, in both directions", async () => {
  await change(vessel, { dailyBudgetBytes: (await vessel.link()).todayBytes + 50_000n });
  await sendAll(vessel, "sensors", "central/office", noise(500, 1000));
  await until(async () => (await central.link("vessel:1")).state === LinkState.LIMITED);
  await send(central, "office", "vessel:1/sensors", "normal");
  await send(central, "office", "vessel:1/sensors", "high", { priority: Priority.HIGH });
  await send(vessel, "sensors", "central/a", "high", { priority: Priority.HIGH });
  expect([await texts(vessel, "sensors"), await texts(central, "a")]).toEqual([["high"], ["high"]]);
  expect(await depth(central, "office")).toBeLessThan(150);
  expect(await depth(vessel, "sensors")).toBe(0);
  expect((await vessel.link()).reason).toContain("budget");
  await change(vessel, { dailyBudgetBytes: 0n });
  expect(await crossed(vessel, central, "office")).toHaveLength(500);
  expect(await texts(vessel, "sensors")).toEqual(["normal"]);
});

it("a pause holds both directions, and survives a restart as a cap and a budget do", async () => {
  const limits = { rateCapBytesPerSecond: 900_000n, dailyBudgetBytes: 900_000_000n };
  await change(vessel, { paused: true, ...limits });
  await until(async () => (await central.link("vessel:1")).state === LinkState.PAUSED);
  await up("up", { priority: Priority.HIGH });
  await send(central, "office", "vessel:1/sensors", "down");
  await vessel.restart("router");
  await vessel.linked();
  await sleep(200);
  expect(await vessel.link()).toMatchObject({ state: LinkState.PAUSED, paused: true, waiting: 1n, ...limits });
  expect([await depth(central, "office"), await depth(vessel, "sensors")]).toEqual([0, 0]);
  await change(vessel, { paused: false });
  expect([await texts(central, "office"), await texts(vessel, "sensors")]).toEqual([["up"], ["down"]]);
});

it("a vessel's file at Central gives its link a cap and a budget", async () => {
  const limits = async () => {
    const { rateCapBytesPerSecond, dailyBudgetBytes } = await central.link("vessel:1");
    return [rateCapBytesPerSecond, dailyBudgetBytes];
  };
  central.writeVessel("1", { Link: { RateCapBytesPerSecond: 8000, DailyBudgetBytes: 900_000_000 } });
  await expect.poll(limits).toEqual([8000n, 900_000_000n]);
  central.writeVessel("1");
  await expect.poll(limits).toEqual([0n, 0n]);
});

it("a replace-key keeps only the newest waiting message of each key and target", async () => {
  await offline(vessel);
  await sendAll(vessel, "sensors", "central/office", numbered(3000, "position"), { replaceKey: "position" });
  await up("fuel", { replaceKey: "fuel" });
  await send(vessel, "sensors", "central/a", "other target", { replaceKey: "position" });
  await vessel.restart("router");
  await up("newest", { replaceKey: "position" });
  expect((await vessel.link()).waiting).toBe(3n);
  vessel.relay.restore();
  expect(await crossed(vessel, central, "office")).toEqual(["fuel", "newest"]);
  expect(await texts(central, "a")).toEqual(["other target"]);
});

it("a broadcast crosses once, and only if something beyond subscribes", async () => {
  await vessel.linked();
  vessel.relay.resetCounts();
  await broadcast("unwanted", randomBytes(100_000));
  await broadcast("news.today", randomBytes(20_000));
  expect(await crossed(vessel, central, "a", "broadcast")).toHaveLength(1);
  expect(await crossed(vessel, central, "b", "broadcast")).toHaveLength(1);
  expect(vessel.relay.bytes.total).toBeLessThan(25_000);
});

it("interest is judged when a broadcast is sent, not when it is queued", async () => {
  await offline(vessel);
  await broadcast("late.topic", "wanted by now");
  await broadcast("gone.today", randomBytes(100_000));
  central.writeAdapter(subscriber("b", "news.*"));
  await central.register(subscriber("late", "late.#"));
  await redial("lan");
  expect(await crossed(vessel, central, "late", "broadcast")).toEqual(["wanted by now"]);
  expect(vessel.relay.bytes.total).toBeLessThan(10_000);
});

it("a broadcast is carried while interest is unknown, and waits at Central for a vessel that has never linked", async () => {
  const newcomer = await mesh.prepare("vessel:2", {
    above: central,
    processes: LEAN,
    adapters: [subscriber("crew", "fleet.news")],
  });
  await until(() => central.link("vessel:2"));
  await redial("lan");
  await broadcast("fleet.gossip", randomBytes(100_000), { vessel: Area.WIDE });
  await broadcast("fleet.news", "welcome", { vessel: Area.WIDE });
  await drained(vessel);
  expect((await central.link("vessel:2")).waiting).toBe(2n);
  await newcomer.start();
  expect(await crossed(central, newcomer, "crew", "broadcast")).toEqual(["welcome"]);
  expect(newcomer.relay.bytes.total).toBeLessThan(10_000);
  await newcomer.stop();
  await until(async () => !(await central.link("vessel:2")).up);
});

it("each end broadcasts a link's changes to its own adapters", async () => {
  await vessel.linked();
  const heard = async (site) =>
    (await drain(site, "watcher", { inbox: "broadcast" })).map((message) => {
      expect(message).toMatchObject({ source: { site: site.name }, broadcast: { topic: STATUS_TOPIC } });
      return JSON.parse(textOf(message)).up;
    });
  await Promise.all([heard(vessel), heard(central)]);
  await offline(vessel);
  await expect.poll(() => central.link("vessel:1")).toMatchObject({ up: false, reason: "the connection was lost" });
  vessel.relay.restore();
  await until(async () => (await depth(vessel, "watcher")) >= 2 && (await depth(central, "watcher")) >= 2);
  expect([await heard(vessel), await heard(central)]).toEqual([
    [false, true],
    [false, true],
  ]);
});

it("status shows a link's state, backlog, age, rate, round trip, saving and time to drain", async () => {
  await offline(vessel);
  await sendAll(vessel, "sensors", "central/office", telemetry(10_000));
  const down = await vessel.link();
  expect(down).toMatchObject({ state: LinkState.DOWN, waiting: 10_000n, reason: expect.stringMatching(/\w/) });
  expect(down.oldestAgeMs).toBeGreaterThan(0n);
  await redial({ roundTripMs: 100, bitsPerSecond: 200_000 });
  const busy = await until(async () => {
    const link = await vessel.link();
    return link.up && link.waiting < 9000n && link.sentBytesPerSecond > 0 && link.drainMs > 0n && link;
  });
  expect(busy.roundTripMs).toBeGreaterThanOrEqual(99);
  expect(busy.savedBytes - down.savedBytes).toBeGreaterThan(200_000n);
  expect((await central.link("vessel:1")).remote.waiting).toBeGreaterThan(0n);
  vessel.relay.setProfile("lan");
  await drained(vessel);
});
