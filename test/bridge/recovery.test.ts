import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { telemetry } from "../../lib/relay/telemetry.ts";
import { receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { hasRabbit, RABBIT_PASSWORD, type Rabbit, startRabbit } from "../support/rabbit.ts";
import { depth, directHeaders, exists, inbox, onBroker, publish, take } from "../support/rabbit-adapter.ts";
import { certify } from "../support/secure.ts";
import { testMesh, useMesh } from "../support/use-mesh.ts";

/** Set RECORDING to a file of one body a line, to carry that instead of generated telemetry. */
const { RECORDING } = process.env;
const bodies =
  RECORDING && existsSync(RECORDING) ? readFileSync(RECORDING, "utf8").trim().split("\n") : telemetry(6000);
/** The portal's prefetch, and what may be unconfirmed on its way into an inbox. */
const WINDOW = 1000;

const processes = ["registry", "router"];

const breakerOf = async (site: Site) => (await site.status()).breakers.find(({ name }) => name === "rabbitmq");
const opened = async (site: Site, reason: RegExp) =>
  expect.poll(() => breakerOf(site)).toMatchObject({ open: true, reason: expect.stringMatching(reason) });
const closed = (site: Site) => expect.poll(() => breakerOf(site)).toMatchObject({ open: false });

describe.skipIf(!hasRabbit())("a site and its RabbitMQ", () => {
  const shared = useMesh();
  const tls = join(shared.folder, "tls");
  let ashore: Rabbit;
  let aboard: Rabbit;

  beforeAll(async () => {
    await certify({ root: shared.folder }, "central", tls);
    const files = { ca: join(tls, "ca.crt"), cert: join(tls, "site.crt"), key: join(tls, "site.key") };
    [ashore, aboard] = await Promise.all([
      startRabbit({ vhosts: ["tls", "moved", "silent", "full"], tls: files }),
      startRabbit({ vhosts: ["wiped"] }),
    ]);
  });
  afterAll(() => Promise.all([ashore?.stop(), aboard?.stop()]));

  it("names wrong credentials and a missing vhost, and never logs the password", async () => {
    const mesh = testMesh();
    const start = (rabbitmq) => mesh.site("central", { settings: { rabbitmq }, processes });
    const wrong = ashore.url.replace(RABBIT_PASSWORD, `${RABBIT_PASSWORD}-old`);
    const [stranger, homeless] = await Promise.all([start(wrong), start(ashore.urlOf("missing"))]);
    await opened(stranger, /refused the credentials of the user "fairlead"/);
    await opened(homeless, /has no vhost "missing"/);
    await Promise.all([stranger.logged("refused the credentials"), homeless.logged("has no vhost")]);
    const { stdout } = await stranger.cli(["status"]);
    expect(stdout).toContain("refused the credentials");
    expect(stdout + JSON.stringify([stranger.logs, homeless.logs])).not.toContain(RABBIT_PASSWORD);
  });

  it("speaks amqps, and only to a broker that it trusts", async () => {
    const url = ashore.urlOf("tls", ashore.tlsPort).replace("amqp:", "amqps:");
    const site = await testMesh().site("central", { settings: { rabbitmq: url }, adapters: ["a"], processes });
    await opened(site, /certificate.*cacertfile/);
    await send(site, "a", "central/a", "in private");
    site.settings.rabbitmq = `${url}?cacertfile=${join(tls, "ca.crt")}`;
    await site.restart("router");
    expect(String((await take(ashore.urlOf("tls"), inbox("direct", "a")))[0].content)).toBe("in private");
  });

  it("strands nothing when --rabbitmq is added, or --cluster after it", async () => {
    const [url, queue] = [ashore.urlOf("moved"), inbox("direct", "a")];
    const site = await testMesh().site("central", { adapters: ["a"], processes });
    const ids = await sendAll(site, "a", "central/a", ["one", "two", "three"]);
    site.settings.rabbitmq = url;
    await site.restart("router");
    expect((await take(url, queue))[0].properties.headers["x.fairlead.id"]).toBe(ids[0]);
    await site.stop("router");
    site.settings.cluster = true;
    await site.start("router");
    expect((await receive(site, "a", 2)).map(({ id }) => id)).toEqual(ids.slice(1));
    const isNamed = async () => (await site.status()).alarms.some(({ detail }) => detail.includes(queue));
    await expect.poll(isNamed).toBe(true);
    await onBroker(url, (channel) => channel.deleteQueue(queue));
    await expect.poll(isNamed).toBe(false);
  });

  it("takes traffic while the broker is silent, and recovers unaided", async () => {
    const mesh = testMesh();
    const relay = await mesh.relay({ to: ashore.port });
    const rabbitmq = `${ashore.urlOf("silent", relay.port)}?heartbeat=1`;
    const site = await mesh.site("central", { settings: { rabbitmq }, adapters: ["a"], processes });
    await exists(ashore.urlOf("silent"), inbox("direct", "a"));
    relay.silence();
    await send(site, "a", "central/a", "into the silence");
    await opened(site, /fell silent|cannot be reached/);
    const waiting = receive(site, "a");
    relay.cut();
    relay.restore();
    expect((await waiting).map(textOf)).toEqual(["into the silence"]);
    await closed(site);
  });

  it("leaves publishes in the portal while its store is full, and fails none", async () => {
    const url = ashore.urlOf("full");
    const { central, vessel } = await testMesh().pair(
      { adapters: ["reports"], processes },
      { settings: { rabbitmq: url, quota: "512KiB" }, adapters: ["gps"], processes },
    );
    vessel.relay.refuse();
    await publish(url, bodies.slice(0, 4000), { headers: directHeaders("vessel:1/gps", "central/reports") });
    await until(async () => (await vessel.status()).alarms.some(({ kind }) => kind === "store-full"));
    expect(await depth(url, "q.fairlead.portal")).toBeGreaterThan(0);
    vessel.relay.restore();
    expect((await receive(central, "reports", 4000)).map(textOf)).toEqual(bodies.slice(0, 4000));
  });

  it("takes traffic up to its quota while the broker is down, and keeps it if --cluster is given up", async () => {
    const mesh = testMesh();
    const relay = await mesh.relay({ to: ashore.port });
    relay.refuse();
    const settings = { rabbitmq: ashore.urlOf("/", relay.port), quota: "256KiB" };
    const site = await mesh.site("central", { settings, adapters: ["a"], processes });
    await expect(sendAll(site, "a", "central/a", bodies)).rejects.toMatchObject({ reason: "STORE_FULL" });
    const held = Number((await site.status()).totals.accepted);
    expect(held).toBeGreaterThan(200);
    site.settings.cluster = true;
    await site.restart("router");
    await site.logged(`moving ${held} messages`);
    Object.assign(site.settings, { cluster: false, rabbitmq: [] });
    await site.restart("router");
    expect((await receive(site, "a", held)).map(textOf)).toEqual(bodies.slice(0, held));
  });

  it("loses nothing while, in turn, brokers are killed, an alarm is raised and Routers are killed", async () => {
    const { central, vessel } = await testMesh().pair(
      { settings: { rabbitmq: ashore.url }, adapters: ["reports"], processes },
      { settings: { rabbitmq: aboard.url }, adapters: ["gps"], processes },
    );
    const queue = inbox("direct", "reports");
    await Promise.all([exists(ashore.url, queue), exists(aboard.url, inbox("direct", "gps"))]);
    const faults = [
      async () => {
        await aboard.kill();
        await opened(vessel, /RabbitMQ at/);
        await aboard.start();
      },
      async () => {
        await ashore.kill();
        await opened(central, /RabbitMQ at/);
        await ashore.start();
      },
      async () => {
        await ashore.alarm(true);
        await send(central, "reports", "central/reports", "under the alarm");
        await opened(central, /blocked by an alarm: low on memory/);
        await ashore.alarm(false);
      },
      () => vessel.restart("router"),
      () => central.restart("router"),
    ];
    const lines = bodies.map((body, index) => `${index} ${body}`);
    const share = Math.ceil(lines.length / faults.length);
    for (const [turn, fault] of faults.entries()) {
      const headers = directHeaders("vessel:1/gps", "central/reports");
      await publish(aboard.url, lines.slice(turn * share, (turn + 1) * share), { headers });
      await fault();
    }
    await Promise.all([closed(central), closed(vessel)]);

    const arrived = new Map<string, Record<string, unknown>[]>();
    await onBroker(ashore.url, async (channel) => {
      const record = ({ content, properties }) =>
        arrived.set(String(content), [...(arrived.get(String(content)) ?? []), properties.headers]);
      await channel.consume(queue, record, { noAck: true });
      await until(() => arrived.size === lines.length + 1, { timeoutMs: 100_000 });
    });
    expect([...arrived.keys()].filter((text) => text !== "under the alarm")).toEqual(lines);
    // A repeat has the id of an earlier copy, or is marked.
    const repeats = [...arrived.values()].flatMap(([first, ...rest]) => rest.map((copy) => ({ first, copy })));
    const unexplained = repeats.filter(
      ({ first, copy }) => copy["x.fairlead.id"] !== first["x.fairlead.id"] && !copy["x.fairlead.possible-repeat"],
    );
    expect(unexplained).toEqual([]);
    expect(repeats.length).toBeLessThanOrEqual(4 * WINDOW);
    if (RECORDING) console.log(`${lines.length} crossed, with ${repeats.length} repeats`);
  }, 300_000);

  it("declares everything again when the broker has lost its disk", async () => {
    const url = aboard.urlOf("wiped");
    const site = await testMesh().site("central", { settings: { rabbitmq: url }, adapters: ["a", "b"], processes });
    await exists(url, inbox("direct", "a"));
    await aboard.wipe();
    await send(site, "a", "central/a", "while it was down");
    await aboard.start();
    await until(() =>
      publish(url, "afterwards", { headers: directHeaders("central/a", "central/b") }).then(() =>
        depth(url, inbox("direct", "b")),
      ),
    );
    expect(String((await take(url, inbox("direct", "a")))[0].content)).toBe("while it was down");
  });
});
