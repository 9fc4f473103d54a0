import { beforeAll, describe, expect, it } from "vitest";
import { Area, Cause, Priority, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { CLOUD_LINK_TOPIC, VESSEL_LINK_TOPIC } from "../../lib/topics.ts";
import { direct, drain, publishAll, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { createToken, prepareSecure } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
const TENANTS = ["acme", "beta"];
const SHARED = "apps:Shared";
const MAX_DEPTH = 3000;
const listener = (Name, keys = {}) => ({ Name, Broadcast: { Enable: true, Topics: ["news.#"] }, ...keys });
const everywhere = { topic: "news.today", vessel: Area.WIDE, central: Area.WIDE, cloud: Area.WIDE };

let cloud: Site;
/** Both fleets have a `vessel:1`, and an adapter `app` on each site. */
const fleets: Record<string, { central: Site; vessel: Site }> = {};

beforeAll(async () => {
  const adapters = [
    listener(SHARED, { Tenants: ["*"], Limits: { MaxDepth: MAX_DEPTH } }),
    ...TENANTS.map((id) => listener(`only-${id}`, { Tenants: [id] })),
    {
      Name: "watch-beta",
      Tenants: ["beta"],
      Broadcast: { Enable: true, Topics: [CLOUD_LINK_TOPIC, VESSEL_LINK_TOPIC] },
    },
  ];
  cloud = await prepareSecure(mesh, "cloud", { adapters, settings: { auth: true } });
  for (const tenant of TENANTS) {
    const central = await prepareSecure(mesh, "central", {
      above: cloud,
      adapters: [listener("app")],
      settings: { tenant },
    });
    const aboard = { above: central, adapters: [listener("app")], processes: ["registry", "router"] as const };
    fleets[tenant] = { central, vessel: await prepareSecure(mesh, "vessel:1", aboard as never) };
  }
  await Promise.all(mesh.sites.map((site) => site.start()));
  await Promise.all([
    cloud.knows(...adapters),
    ...mesh.sites.slice(1).flatMap((site) => [site.knows("app"), site.linked()]),
  ]);
});

/** Waits until no link has anything waiting and no failure awaits its notice, so that what has not come never will. */
async function quiet() {
  const idle = async (site) => {
    const { links, store } = await site.status();
    return links.every(({ waiting }) => waiting === 0n) && store.failuresWaiting === 0n;
  };
  // A message may slip past one pass of the sites, but not past one for each hop.
  for (let pass = 0; pass < 3; pass++) for (const site of mesh.sites) await until(() => idle(site));
}

/** Empties one kind of inbox on every site, and gives the bodies of those that held any. */
async function collect(inbox) {
  await quiet();
  const places = [
    ...[SHARED, "only-acme", "only-beta"].map((adapter) => [adapter, cloud, adapter]),
    ...TENANTS.flatMap((id) => Object.entries(fleets[id]).map(([tier, site]) => [`${id} ${tier}`, site, "app"])),
  ];
  const held = {};
  for (const [name, site, adapter] of places) {
    const shown = (each) => [each.tenant, each.notice ? Cause[each.notice.cause] : textOf(each)].join(" ").trim();
    const messages = await drain(site, adapter, { inbox });
    if (messages.length > 0) held[name] = messages.map(shown).sort();
  }
  return held;
}

describe("two tenants with the same names", () => {
  it("each get their own direct messages, and cannot choose their tenant", async () => {
    for (const tenant of TENANTS) {
      const other = { tenant: TENANTS.find((each) => each !== tenant), idempotencyKey: "same", messageId: "same" };
      await send(fleets[tenant].vessel, "app", `cloud/${SHARED}`, `from ${tenant}'s vessel`, other);
      await send(fleets[tenant].central, "app", `cloud/${SHARED}`, `from ${tenant}'s Central`, other);
      await send(cloud, SHARED, "vessel:1/app", `to ${tenant}`, { tenant, idempotencyKey: "same", replaceKey: "same" });
    }
    await send(cloud, SHARED, "central/app", "to beta", { tenant: "beta" });
    expect(await collect("direct")).toEqual({
      [SHARED]: TENANTS.flatMap((id) => [`${id} from ${id}'s Central`, `${id} from ${id}'s vessel`]),
      "acme vessel": ["to acme"],
      "beta central": ["to beta"],
      "beta vessel": ["to beta"],
    });
  });

  it("each get their own broadcasts", async () => {
    const broadcast = (adapter, text, tenant) => ({
      source: { adapter },
      broadcast: everywhere,
      body: Buffer.from(text),
      tenant,
    });
    await publishAll(fleets.acme.vessel, [broadcast("app", "up", "beta")]);
    await publishAll(cloud, [broadcast(SHARED, "down", "beta"), broadcast("only-acme", "not allowed", "beta")]);
    expect(await collect("broadcast")).toEqual({
      [SHARED]: ["acme up", "beta down"],
      "only-acme": ["acme up"],
      "only-beta": ["beta down"],
      "acme central": ["up"],
      "acme vessel": ["up"],
      "beta central": ["down"],
      "beta vessel": ["down"],
    });
  });

  it("get BAD_TENANT where an adapter does not serve them, and each their own notices", async () => {
    const asks = { requestFeedback: true };
    await send(fleets.acme.vessel, "app", "cloud/only-beta", "x", asks);
    for (const tenant of ["beta", "gamma", ""])
      await send(cloud, "only-acme", "vessel:1/app", "x", { ...asks, tenant });
    await send(cloud, SHARED, "vessel:1/app", "x", { ...asks, tenant: "gamma" });
    await send(cloud, "only-beta", "vessel:2/app", "x", { ...asks, tenant: "beta" });
    expect(await collect("feedback")).toEqual({
      [SHARED]: ["gamma BAD_TENANT"],
      "only-acme": ["BAD_TENANT", "beta BAD_TENANT", "gamma BAD_TENANT"],
      "only-beta": ["beta BAD_SITE"],
      "acme vessel": ["BAD_TENANT"],
    });
    expect(await collect("direct")).toEqual({});
  });

  it("see nothing of each other in link status, the status page, airtime, a search or the ledger", async () => {
    await drain(cloud, "watch-beta", { inbox: "broadcast" });
    for (const tenant of TENANTS) {
      fleets[tenant].central.relay.refuse();
      await send(cloud, SHARED, "central/app", "waits", { tenant, messageId: "sought" });
      await send(cloud, SHARED, `cloud/only-${tenant}`, "waits", { tenant, messageId: "sought" });
      await send(cloud, SHARED, "cloud/nobody", "fails", { tenant, messageId: "sought" });
      await until(async () => !(await cloud.link(tenant)).up);
    }
    await sendAll(cloud, SHARED, `cloud/${SHARED}`, Array(7).fill("waits"), { tenant: "acme" });
    await until(async () => (await cloud.feedback.call.countFailures({ filter: { message: "sought" } })).total === 2n);
    const as = { token: createToken(cloud, "admin", "bob", "beta") };
    const [{ status }, { rows }, { messages }, { entries }] = await Promise.all([
      cloud.router.call.getStatus({}, as),
      cloud.router.call.listAirtime({}, as),
      cloud.router.call.findMessages({ id: "sought" }, as),
      cloud.feedback.call.listFailures({ filter: { message: "sought" } }, as),
    ]);
    const news = await drain(cloud, "watch-beta", { inbox: "broadcast" });
    const lists = [
      status.links,
      rows,
      messages.map(({ message }) => message),
      entries.map(({ failure }) => failure.message),
      news,
    ];
    expect(lists.map((list) => [...new Set(list.map(({ tenant }) => tenant))])).toEqual(lists.map(() => ["beta"]));
    expect(status.adapters.map(({ name }) => name)).toEqual(["only-beta", "watch-beta"]);
    expect(status.totals?.accepted ?? 0n).toBe(0n);
    for (const { central } of Object.values(fleets)) central.relay.restore();
    await collect("direct");
  });

  it("do not starve each other: an urgent flood overflows alone, and the other's message does not wait for it", async () => {
    const flood = Array(MAX_DEPTH + 10).fill("flood");
    await sendAll(fleets.acme.central, "app", `cloud/${SHARED}`, flood, { priority: Priority.HIGH });
    const overflows = { filter: { cause: Cause.OVERFLOW, tenant: "acme" } };
    await until(async () => (await cloud.feedback.call.countFailures(overflows)).total === 10n);
    await send(fleets.beta.vessel, "app", `cloud/${SHARED}`, "one");
    await quiet();
    expect((await receive(cloud, SHARED, 200)).map(textOf)).toContain("one");
    expect(await drain(cloud, SHARED)).toHaveLength(MAX_DEPTH + 1 - 200);
  });
});

describe("across two links", () => {
  it("each tenant's requests are answered once while both links keep being cut", async () => {
    const relays = Object.values(fleets).flatMap(({ central, vessel }) => [central.relay, vessel.relay]);
    const questions = Array.from({ length: 10 }, (_, index) => `q${index}`);
    for (const correlationId of questions) {
      for (const relay of relays) relay.cutAfter(60);
      for (const { vessel } of Object.values(fleets)) {
        await send(vessel, "app", `cloud/${SHARED}`, "?".repeat(100), { scope: Scope.REQUEST, correlationId });
      }
      const requests = await receive(cloud, SHARED, 2);
      for (const relay of relays) relay.cutAfter(60);
      const answerTo = ({ source, tenant, correlationId }) =>
        direct(SHARED, `${source.site}/${source.adapter}`, `${tenant} ${correlationId}`, {
          scope: Scope.RESPONSE,
          tenant,
          correlationId,
        });
      await publishAll(cloud, requests.map(answerTo));
      for (const tenant of TENANTS) {
        expect((await receive(fleets[tenant].vessel, "app")).map(textOf)).toEqual([`${tenant} ${correlationId}`]);
      }
    }
    for (const { dials } of relays) expect(dials).toBeGreaterThan(questions.length);
    expect(await collect("direct")).toEqual({});
  });

  it("a failure at the cloud gives its offline sender exactly one notice on its return", async () => {
    const { central, vessel } = fleets.acme;
    await quiet();
    central.relay.refuse();
    const id = await send(vessel, "app", "cloud/nobody", "x", { requestFeedback: true });
    await until(async () => (await vessel.link()).waiting === 0n);
    await vessel.kill();
    central.relay.restore();
    await until(async () => (await central.link("vessel:1")).waiting === 1n);
    await Promise.all([central.restart("router"), cloud.restart("feedback")]);
    await vessel.start();
    const [{ notice }] = await receive(vessel, "app", 1, { inbox: "feedback" });
    expect(notice).toMatchObject({ cause: Cause.BAD_APP, site: "cloud", originalId: id });
    vessel.relay.cut();
    expect(await collect("feedback")).toEqual({});
  });
});

it("a cloud adapter registered through the API takes its tenant's messages", async () => {
  await cloud.registry.call.putAdapter({
    config: { name: "acme:FuelModel", direct: { enable: true }, tenants: ["acme"] },
  });
  await cloud.knows("acme:FuelModel");
  await send(fleets.acme.vessel, "app", "cloud/acme:FuelModel", "hello");
  expect(await receive(cloud, "acme:FuelModel")).toMatchObject([{ tenant: "acme", source: { site: "vessel:1" } }]);
});

it("an adapter over its rate is told when to try again, and the others are not held up", async () => {
  const { central } = fleets.beta;
  await central.register({ Name: "chatty", Limits: { MessagesPerSecond: 0.01, Burst: 2 } });
  await sendAll(central, "chatty", "central/app", ["1", "2"]);
  const refusal = await send(central, "chatty", "central/app", "3").catch((error) => error);
  expect(refusal).toMatchObject({ code: "RESOURCE_EXHAUSTED", reason: "RATE_LIMITED" });
  expect(refusal.retryAfterMs).toBeGreaterThan(10_000);
  await send(central, "app", "central/app", "4");
  expect((await drain(central, "app")).map(textOf)).toEqual(["1", "2", "4"]);
});
