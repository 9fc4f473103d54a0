import { beforeAll, describe, expect, it } from "vitest";
import { drain, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { Api, WITH_GATEWAY } from "./api.ts";

const mesh = useMesh();
let central: Site;
let vessel: Site;
let api: Api;

const to = (adapter, fields = {}) => ({
  source: { adapter: "office" },
  target: { site: "central", adapter },
  ...fields,
});
const settle = ({ consumerId }, tags, outcome, reason?) =>
  api.call("POST /v1/inboxes/settle", { consumerId, settlements: [{ tags, outcome, reason }] });
const inbox = async (adapter) => (await api.call(`GET /v1/inboxes/${adapter}/direct`)).json;
const failuresTo = (adapter, count) =>
  until(async () => {
    const { entries } = (await api.call(`GET /v1/failures?target=central/${adapter}`)).json;
    return entries.length === count && entries;
  });

beforeAll(async () => {
  const limited = { Name: "limited", Limits: { MessagesPerSecond: 0.01, Burst: 1 } };
  const adapters = ["office", "reports", "live", "mended", limited];
  ({ central, vessel } = await mesh.pair(
    { processes: WITH_GATEWAY, adapters, vessels: ["2", "3"], settings: { maxBody: "1MiB" } },
    { processes: ["registry", "router"], adapters: ["bridge"] },
  ));
  api = await Api.at(central.url("gateway"));
});

describe("messages", () => {
  it("go to a vessel, once however often their key is used", async () => {
    const message = {
      ...to("bridge"),
      target: { site: "vessel:1", adapter: "bridge" },
      text: "Sjøvær",
      priority: "high",
    };
    const first = await api.call("POST /v1/messages", message, { "idempotency-key": "k1" });
    expect(first).toMatchObject({ status: 202, json: { duplicate: false } });
    const again = await api.call("POST /v1/messages", message, { "idempotency-key": '"k1"' });
    expect(again.json).toEqual({ id: first.json.id, duplicate: true });
    expect((await api.call("POST /v1/messages", { ...message, text: "b" }, { "idempotency-key": "k1" })).status).toBe(
      422,
    );
    expect((await receive(vessel, "bridge")).map((each) => [each.id, textOf(each)])).toEqual([
      [first.json.id, "Sjøvær"],
    ]);
  });

  it("in bulk get a result each, and the same ones on a repeat", async () => {
    const messages = [
      to("reports", { text: "1" }),
      to("reports", { ttlMs: -1 }),
      to("Bad Name"),
      to("reports", { text: "2" }),
    ];
    const post = async () => (await api.call("POST /v1/messages/batch", { messages }, { "idempotency-key": "b" })).json;
    const { results } = await post();
    expect(results.map(({ status, problem }) => [status, problem?.errors[0].field])).toEqual([
      [202, undefined],
      [400, "ttlMs"],
      [400, "target.adapter"],
      [202, undefined],
    ]);
    expect((await post()).results.map(({ id }) => id)).toEqual(results.map(({ id }) => id));
    expect((await drain(central, "reports")).map(textOf)).toEqual(["1", "2"]);
  });

  it("are refused with the status for the cause", async () => {
    const post = (fields) => api.call("POST /v1/messages", to("office", fields));
    expect((await post({ text: "x".repeat(2 ** 20 + 1) })).status).toBe(413);
    expect((await post({ source: { adapter: "stranger" } })).json.detail).toMatch(/stranger/);
    expect((await post({ source: { adapter: "limited" } })).status).toBe(202);
    const limited = await post({ source: { adapter: "limited" } });
    expect(limited.status).toBe(429);
    expect(Number(limited.headers["retry-after"])).toBe(Math.ceil(limited.json.retryAfterMs / 1000));
  });

  it("can be explained before they are sent, and found while they wait", async () => {
    const message = { ...to(""), target: { site: "vessel:2", adapter: "bridge" }, correlationId: "job-7" };
    const place = { link: "vessel:2" };
    expect((await api.call("POST /v1/messages/explain", message)).json.routes).toMatchObject([{ place }]);
    await api.call("POST /v1/messages", message);
    expect((await api.call("GET /v1/messages?id=job-7")).json.messages).toMatchObject([{ place }]);
  });
});

describe("inboxes", () => {
  it("hold a long poll until a message comes, and give it again until it is acknowledged", async () => {
    expect((await api.call("POST /v1/inboxes/reports/direct/fetch")).json.deliveries).toEqual([]);
    const polled = api.call("POST /v1/inboxes/reports/direct/fetch", { waitMs: 30_000 });
    await send(vessel, "bridge", "central/reports", Buffer.from([0xff, 0]), { headers: { a_b: "c" } });
    const first = (await polled).json;
    const message = { base64: "/wA=", source: { site: "vessel:1", adapter: "bridge" }, headers: { a_b: "c" } };
    expect(first.deliveries).toMatchObject([{ message, attempt: 1 }]);
    await settle(first, [first.deliveries[0].tag], "RETRY");
    const second = (await api.call("POST /v1/inboxes/reports/direct/fetch", { waitMs: 30_000 })).json;
    expect(second.deliveries).toMatchObject([{ message, attempt: 2, redelivered: true }]);
    expect((await settle(second, [second.deliveries[0].tag], "ack")).json).toEqual({ unknownTags: [] });
    expect((await inbox("reports")).depth).toBe(0);
  });

  it("stream events within the prefetch, and take back what a reader left", async () => {
    await sendAll(central, "office", "central/live", ["one\n\ndata: x", "two", "three"]);
    const { events, close } = await api.events("/v1/inboxes/live/direct/events?prefetch=2");
    await until(() => events.length >= 3);
    expect(await inbox("live")).toMatchObject({ depth: 3, leased: 2, consumers: 1 });
    await settle(events[0].data, [events[1].data.tag], "ACK");
    await until(() => events.length >= 4);
    expect(events.map(({ name, data }) => data.message?.text ?? name)).toEqual([
      "ready",
      "one\n\ndata: x",
      "two",
      "three",
    ]);
    const { consumerId, ...delivery } = events[1].data;
    api.check("/components/schemas/Delivery", delivery);
    expect(consumerId).toBe(events[0].data.consumerId);
    close();
    expect((await receive(central, "live", 2)).map(textOf)).toEqual(["two", "three"]);
  });

  it("are listed, and one that does not exist is 404", async () => {
    const { inboxes } = (await api.call("GET /v1/inboxes?adapter=live")).json;
    expect(inboxes.map(({ inbox }) => inbox)).toEqual(["DIRECT", "FEEDBACK"]);
    for (const line of [
      "GET /v1/inboxes/live/broadcast",
      "POST /v1/inboxes/x/direct/fetch",
      "GET /v1/inboxes/x/direct/events",
    ]) {
      expect((await api.call(line)).status, line).toBe(404);
    }
  });
});

describe("links", () => {
  it("are paged and filtered", async () => {
    const ids = async (query) => {
      const { links, nextPageToken } = (await api.call(`GET /v1/links?${query}`)).json;
      return [links.map(({ id }) => id), nextPageToken];
    };
    const [first, token] = await ids("pageSize=2");
    expect([first, await ids(`pageSize=2&pageToken=${token}`)]).toEqual([
      ["vessel:1", "vessel:2"],
      [["vessel:3"], ""],
    ]);
    expect(await ids("up=true")).toEqual([["vessel:1"], ""]);
    expect(await ids("state=down&contains=VESSEL+3")).toEqual([["vessel:3"], ""]);
    expect((await api.call("GET /v1/links?pageToken=x")).status).toBe(400);
  });

  it("are paused and capped, and report their past", async () => {
    await api.call("PATCH /v1/links/vessel:1", { paused: true, rateCapBytesPerSecond: 5000 });
    expect((await api.call("PATCH /v1/links/vessel:1", { paused: false })).json).toMatchObject({ paused: false });
    expect((await api.call("GET /v1/links/vessel%3A1")).json).toMatchObject({ rateCapBytesPerSecond: 5000 });
    expect((await api.call("GET /v1/links/vessel:9")).status).toBe(404);
    expect((await api.call("PATCH /v1/links/vessel:9", { paused: true })).status).toBe(404);
    expect((await api.call("GET /v1/links/vessel:1/history")).status).toBe(200);
    await until(async () =>
      (await api.call("GET /v1/airtime?site=vessel:1")).json.rows.some((row) => row.wireBytes > 0),
    );
  });
});

describe("failures", () => {
  it("are listed, read, and replayed with another target and body", async () => {
    await send(central, "office", "central/typo", "old");
    const [{ failure }] = await failuresTo("typo", 1);
    const path = `/v1/failures/${encodeURIComponent(failure.id)}`;
    expect((await api.call(`GET ${path}`)).json.failure).toMatchObject({ cause: "BAD_APP", message: { text: "old" } });
    expect((await api.call("GET /v1/failures/counts?cause=bad_app&since=2020-01-01T00:00:00+02:00")).json.total).toBe(
      1,
    );
    const change = { target: { site: "central", adapter: "mended" }, text: "new" };
    for (const _ of [1, 2]) expect((await api.call(`POST ${path}/replay`, change)).status).toBe(204);
    expect((await drain(central, "mended")).map(textOf)).toEqual(["new"]);
    expect((await api.call(`DELETE ${path}`)).status).toBe(204);
    for (const line of [`GET ${path}`, `DELETE ${path}`, `POST ${path}/replay`]) {
      expect((await api.call(line)).status, line).toBe(404);
    }
  });

  it("are replayed and purged by filter, and never purged by an empty one", async () => {
    await sendAll(central, "office", "central/late", ["1", "2"]);
    await sendAll(central, "office", "central/never", ["3"]);
    await Promise.all([failuresTo("late", 2), failuresTo("never", 1)]);
    await central.register("late");
    expect((await api.call("POST /v1/failures/replay", { filter: { target: "central/late" } })).json.replayed).toBe(2);
    expect((await receive(central, "late", 2)).map(textOf)).toEqual(["1", "2"]);
    expect((await api.call("POST /v1/failures/purge", {})).status).toBe(400);
    const purged = await api.call("POST /v1/failures/purge", { filter: { target: "central/never" } });
    expect(purged.json).toEqual({ purged: 1, more: false });
  });
});

it("reports the site, and has now seen every operation succeed", async () => {
  expect((await api.call("GET /v1/status")).json).toMatchObject({ site: "central", mode: "embedded" });
  expect((await api.call("GET /v1/caller")).json.role).toBe("open");
  expect((await api.call("GET /readyz")).json).toEqual({ router: true, registry: true, feedback: true });
  expect((await api.call("GET /healthz")).json).toEqual({ alive: true });
  expect((await api.call("GET /metrics")).text).toMatch(/^fairlead_link_up\{link="vessel:1".* 1$/m);
  expect(api.untried("Messages", "Inboxes", "Links", "Failures", "Site")).toEqual([]);
});

it("ends a stream with its cause when the Router dies, and serves again once it is back", async () => {
  const lost = await api.events("/v1/inboxes/live/direct/events");
  await central.kill("router");
  expect((await until(() => lost.events[1])).data).toMatchObject({ status: 503, code: "UNAVAILABLE" });
  for (const _ of [1, 2, 3]) expect((await api.call("POST /v1/inboxes/live/direct/fetch")).status).toBe(503);
  await central.start("router");

  // The first call through is a long poll, and must not keep the others waiting for its end.
  const poll = until(
    async () => (await api.call("POST /v1/inboxes/mended/direct/fetch", { waitMs: 60_000 })).json.deliveries,
  );
  await until(async () => (await inbox("mended")).consumers === 1);
  expect((await api.call("POST /v1/inboxes/live/direct/fetch")).status).toBe(200);
  await send(central, "office", "central/mended", "wake");
  expect(await poll).toHaveLength(1);
});

it("ends its streams when it is stopped", async () => {
  const { events } = await api.events("/v1/inboxes/live/direct/events");
  expect(await central.stop("gateway")).toEqual([0]);
  expect(await until(() => events[1])).toMatchObject({ name: "problem", data: { reason: "STOPPING" } });
});
