import { beforeAll, expect, it } from "vitest";
import { Area, Inbox, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { VESSEL_LINK_TOPIC } from "../../lib/topics.ts";
import { DAY_MS, MIB } from "../../lib/units.ts";
import { direct, drain, publishAll, type Site, textOf } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let site: Site;

beforeAll(async () => {
  const options = { processes: ["registry", "router"], adapters: ["app"], settings: { maxDepth: "100" } };
  site = await mesh.site("vessel:1", options);
});

const good = (body = "good") => direct("app", "vessel:1/app", body);
const shout = (fields, rest = {}) => ({
  target: undefined,
  broadcast: { topic: "t", vessel: Area.LOCAL, ...fields },
  ...rest,
});
const A_YEAR_MS = BigInt(365 * DAY_MS);

it.each([
  ["no sender", { source: undefined }, "source.adapter", "missing"],
  ["an unknown sender", { source: { adapter: "nobody" } }, "source.adapter", "not registered"],
  ["no target", { target: undefined }, "target", "missing"],
  ["a malformed site", { target: { site: "ship", adapter: "app" } }, "target.site", "vessel:<imo>"],
  ["a vessel without an id", { target: { site: "vessel:", adapter: "app" } }, "target.site", "255"],
  ["a malformed name", { target: { site: "central", adapter: "App\n" } }, "target.adapter", "150"],
  ["no target adapter", { target: { site: "central" } }, "target.adapter", "150"],
  ["the scope BROADCAST and no topic", { scope: Scope.BROADCAST }, "broadcast", "topic"],
  ["a topic and another scope", shout({}, { scope: Scope.LINEAR }), "scope", "BROADCAST"],
  ["a topic and a target", shout({}, { target: good().target }), "target", "one or the other"],
  ["an empty topic", shout({ topic: "" }), "broadcast.topic", "missing"],
  ["* in its topic", shout({ topic: "fleet.*" }), "broadcast.topic", "wildcard"],
  ["# in its topic", shout({ topic: "#" }), "broadcast.topic", "wildcard"],
  ["a long topic", shout({ topic: "ø".repeat(128) }), "broadcast.topic", "255"],
  ["a system topic", shout({ topic: VESSEL_LINK_TOPIC }), "broadcast.topic", "only Fairlead"],
  ["no area", shout({ vessel: Area.NONE }), "broadcast", "LOCAL or WIDE"],
  ["a large body", { body: Buffer.alloc(16 * MIB + 1) }, "body", "16 MiB"],
  ["large headers", { headers: { note: "x".repeat(33_000) } }, "headers", "32 KiB"],
  ["a header that is Fairlead's", { headers: { "X.abs.app.src.name": "other" } }, "headers", "written by Fairlead"],
  ["a long correlation id", { correlationId: "x".repeat(256) }, "correlation_id", "255"],
  ["a long TTL", { ttlMs: A_YEAR_MS + 1n }, "ttl_ms", "365 d"],
  ["a long delay", { delayMs: 2n ** 64n - 1n }, "delay_ms", "365 d"],
])("refuses a message with %s by its field, and takes its neighbours", async (_what, fields, field, phrase) => {
  const message = { ...good("bad"), ...fields };
  const refusal = { field, message: expect.stringContaining(phrase) };
  await expect(site.router.call.publish({ message })).rejects.toMatchObject(refusal);
  const { results } = await site.router.call.publishBatch({ messages: [good("before"), message, good("after")] });
  expect(results.map((result) => result.refusal)).toMatchObject([undefined, refusal, undefined]);
  expect((await drain(site, "app")).map(textOf)).toEqual(["before", "after"]);
});

it("takes a message that is exactly at the limits", async () => {
  const body = Buffer.alloc(16 * MIB, "0123456789a");
  await publishAll(site, [{ ...good(), body, ttlMs: A_YEAR_MS, correlationId: "x".repeat(255) }]);
  expect((await drain(site, "app")).map((message) => body.equals(message.body))).toEqual([true]);
});

it.each([
  ["nothing", []],
  ["a field that runs past the end", [0x0a, 0x7f, 0x01]],
  ["an endless number", [0x0a, 0x0c, 0x18, ...Array(11).fill(0xff)]],
  ["text that is not UTF-8", [0x0a, 0x05, 0x2a, 0x03, 0x12, 0x01, 0xff]],
])("refuses a request that holds %s", async (_what, bytes) => {
  await expect(site.router.call.publish(Buffer.from(bytes))).rejects.toMatchObject({ code: "INVALID_ARGUMENT" });
});

it.each([
  [{ adapter: "nobody" }, "nobody"],
  [{ adapter: "" }, "adapter"],
  [{ adapter: "app", inbox: Inbox.BROADCAST }, "broadcast inbox"],
  [{ adapter: "app", limit: 10_001 }, "limit"],
  [{ adapter: "app", leaseMs: 900_001 }, "lease_ms"],
])("refuses to fetch %j", async (request, phrase) => {
  await expect(site.router.call.fetch(request)).rejects.toThrow(phrase);
});

it("refuses a settlement without an outcome, and keeps the message", async () => {
  await publishAll(site, [good()]);
  const { consumerId, deliveries } = await site.router.call.fetch({ adapter: "app" });
  const settle = (outcome) =>
    site.router.call.settle({ consumerId, settlements: [{ tags: [deliveries[0].tag], outcome }] });
  for (const outcome of [Outcome.UNSPECIFIED, 99]) await expect(settle(outcome)).rejects.toThrow("outcome");
  expect((await settle(Outcome.ACK)).unknownTags).toEqual([]);
});

it("refuses on the call when the outbox is full, and still delivers on board", async () => {
  await publishAll(site, Array(100).fill(direct("app", "central/app", "waits")));
  await expect(publishAll(site, [direct("app", "central/app", "one more")])).rejects.toMatchObject({
    code: "RESOURCE_EXHAUSTED",
    message: expect.stringContaining("--max-depth"),
  });
  await publishAll(site, [good()]);
  expect((await drain(site, "app")).map(textOf)).toEqual(["good"]);
});
