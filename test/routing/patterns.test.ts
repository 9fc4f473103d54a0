import { beforeAll, describe, expect, it } from "vitest";
import { Area, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { publishAll, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const { NONE, LOCAL, WIDE } = Area;
const subscriber = (Name, ...Topics) => ({ Name, Broadcast: { Enable: true, Topics } });
const mesh = useMesh();
let sites: Record<"one" | "two" | "central" | "cloud", Site>;

beforeAll(async () => {
  const processes = ["registry", "router"];
  const adapters = [subscriber("app", "fleet.#", "fleet.status", "*.status", "mark"), "asker", "answerer"];
  const atCloud = adapters.map((each) => ({ ...(each.Name ? each : { Name: each }), Tenants: ["acme"] }));
  const cloud = await mesh.prepare("cloud", { processes, adapters: atCloud });
  const central = await mesh.prepare("central", { processes, adapters, above: cloud, settings: { tenant: "acme" } });
  const one = await mesh.prepare("vessel:9304249", { processes, adapters, above: central });
  const two = await mesh.prepare("vessel:demo-site-01", { processes, adapters, above: central });
  sites = { one, two, central, cloud };
  await Promise.all(Object.values(sites).map((site) => site.start().then(() => site.knows(...adapters))));
  await Promise.all([one, two, central].map((site) => site.linked()));
});

const tenantAt = (site) => (site === sites.cloud ? "acme" : "");

describe("a direct message", () => {
  it("goes from any site to the one adapter that it names on any site, with nothing but its two addresses", async () => {
    const all = Object.values(sites);
    for (const from of all)
      for (const to of all) await send(from, "asker", `${to.name}/app`, from.name, { tenant: tenantAt(from) });
    for (const to of all) {
      const got = await receive(to, "app", all.length);
      expect(got.map((message) => [textOf(message), message.source.site, message.source.adapter]).sort()).toEqual(
        all.map(({ name }) => [name, name, "asker"]).sort(),
      );
      const depths = (await to.status()).adapters.flatMap(({ inboxes }) => inboxes.map(({ depth }) => depth));
      expect(new Set(depths)).toEqual(new Set([0n]));
    }
  });

  it("keeps its id, bytes, headers and properties from one vessel to another", async () => {
    const body = Buffer.from([0, 255, 10, 13, 0xc3]);
    const fields = {
      messageId: "m-1",
      correlationId: "c-1",
      contentType: "application/octet-stream",
      seq: 0n,
      headers: { "x.abs.future": "kept", Voyage: "Ålesund – 青岛", empty: "" },
    };
    const id = await send(sites.one, "asker", "vessel:demo-site-01/answerer", body, fields);
    const [message] = await receive(sites.two, "answerer");
    expect(message).toMatchObject({ id, ...fields });
    expect(Buffer.from(message.body)).toEqual(body);
  });

  it("is delivered under any scope but BROADCAST, or none", async () => {
    const scopes = [Scope.UNSPECIFIED, Scope.LINEAR, Scope.OTHER, Scope.UNKNOWN];
    for (const scope of scopes) await send(sites.one, "asker", "central/answerer", "", { scope });
    expect((await receive(sites.central, "answerer", scopes.length)).map(({ scope }) => scope)).toEqual(scopes);
  });

  it.each([
    ["a request gets its response", Scope.REQUEST, Scope.RESPONSE, 1],
    ["a stream is answered by a stream, both in order", Scope.IN_STREAM, Scope.OUT_STREAM, 30],
  ])("%s, tied by the correlation id", async (_title, asking, answering, count) => {
    const { one, central } = sites;
    const bodies = Array.from({ length: count }, (_, n) => `part ${n}`);
    await sendAll(one, "asker", "central/answerer", bodies, { scope: asking, correlationId: "talk" });
    const asked = await receive(central, "answerer", count);
    expect(new Set(asked.map(({ scope }) => scope))).toEqual(new Set([asking]));
    const answers = asked.map(({ source, target, correlationId, body }) => {
      return { source: target, target: source, correlationId, body, scope: answering };
    });
    await publishAll(central, answers);
    const answered = await receive(one, "asker", count);
    expect(answered.map((each) => [textOf(each), each.scope, each.correlationId])).toEqual(
      bodies.map((body) => [body, answering, "talk"]),
    );
  });

  it("is held at its source for its delay, and overtaken meanwhile", async () => {
    const { one, central } = sites;
    const sentMs = performance.now();
    await send(one, "asker", "central/answerer", "later", { delayMs: 700n });
    await send(one, "asker", "central/answerer", "never", { delayMs: 300n * 86_400_000n });
    await send(one, "asker", "central/answerer", "now");
    const got = (await receive(central, "answerer", 2)).map(textOf);
    expect(performance.now() - sentMs).toBeGreaterThanOrEqual(700);
    expect(got.sort()).toEqual(["later", "now"]);
    expect((await one.status()).store.delayed).toBe(1n);
  });

  it("arrives with the part of its TTL that is left", async () => {
    await send(sites.one, "asker", "cloud/answerer", "", { ttlMs: 600_000n, delayMs: 100n });
    const [{ ttlMs, tenant }] = await receive(sites.cloud, "answerer");
    expect([ttlMs <= 599_900n, ttlMs > 500_000n, tenant]).toEqual([true, true, "acme"]);
  });
});

describe("a broadcast", () => {
  /** A mark that reaches everyone follows it by the same ways, so whoever has the mark has all that it will get. */
  async function copiesOf(from, topic, reach) {
    const common = { source: { adapter: "app" }, tenant: tenantAt(from) };
    await publishAll(from, [
      { ...common, broadcast: { topic, ...reach } },
      { ...common, broadcast: { topic: "mark", vessel: WIDE, central: WIDE, cloud: WIDE } },
    ]);
    const copies = [];
    for (const [name, site] of Object.entries(sites)) {
      for (;;) {
        const [{ broadcast, scope, source }] = await receive(site, "app", 1, { inbox: "broadcast" });
        expect([scope, source.site]).toEqual([Scope.BROADCAST, from.name]);
        if (broadcast.topic === "mark") break;
        copies.push(name);
      }
    }
    return copies;
  }

  it.each([
    ["one", { vessel: LOCAL }, ["one"]],
    ["one", { vessel: WIDE, central: LOCAL, cloud: NONE }, ["one", "two", "central"]],
    ["one", { vessel: NONE, central: LOCAL, cloud: LOCAL }, ["central", "cloud"]],
    ["one", { central: WIDE, cloud: WIDE }, ["central", "cloud"]],
    ["one", { vessel: WIDE }, ["one", "two"]],
    ["two", { cloud: LOCAL }, ["cloud"]],
    ["central", { vessel: LOCAL }, []],
    ["central", { vessel: WIDE, central: LOCAL }, ["one", "two", "central"]],
    ["cloud", { vessel: WIDE, cloud: LOCAL }, ["one", "two", "cloud"]],
  ])("from %s with the areas %j reaches %j, once each though three patterns match", async (from, reach, reached) => {
    expect(await copiesOf(sites[from], "fleet.status", reach)).toEqual(reached);
  });

  it.each([
    ["fleet", 1],
    ["fleet.engine.rpm", 1],
    ["engine.status", 1],
    ["main.engine.status", 0],
    ["status", 0],
    ["Fleet", 0],
  ])("on %s is matched %i times by fleet.# and *.status", async (topic, count) => {
    expect(await copiesOf(sites.one, topic, { central: LOCAL })).toHaveLength(count);
  });

  it("that nobody wants is dropped, counted and logged, and is no failure even if it asks for feedback", async () => {
    const { two } = sites;
    const before = (await two.status()).totals.dropped;
    const broadcast = { topic: "nobody.listens", vessel: LOCAL };
    await publishAll(two, [{ source: { adapter: "app" }, broadcast, requestFeedback: true }]);
    await two.logged("nobody.listens");
    await until(async () => (await two.status()).totals.dropped === before + 1n);
    expect((await two.status()).store.failuresWaiting).toBe(0n);
  });
});
