import { once } from "node:events";
import { cpSync, rmSync, symlinkSync } from "node:fs";
import { createConnection, createServer } from "node:net";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { connect, grpc } from "../../client/index.ts";
import { Cause, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { Upstream } from "../../lib/grpc/client.ts";
import { revoke } from "../../lib/security/revocations.ts";
import { failureOf } from "../bridge/ledger.ts";
import { direct, drain, type Mesh, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { hasRabbit, type RabbitCluster, startRabbitCluster } from "../support/rabbit.ts";
import { directHeaders, inbox, onBroker, publish, take } from "../support/rabbit-adapter.ts";
import { accessWith, certify, createToken, prepareSecure, revokeToken } from "../support/secure.ts";
import { testMesh, useMesh } from "../support/use-mesh.ts";

const TAKEOVER_MS = 30_000;
const WINDOW = 1000;
const numbered = (prefix: string, count: number) => Array.from({ length: count }, (_, index) => `${prefix} ${index}`);

const alarms = async (site) => (await site.status()).alarms.map(({ kind }) => kind);

/** Waits until a machine would accept a publish. */
const accepts = (site: Site) =>
  until(() => site.router.call.publishBatch({ messages: [direct("ops", "central/sink", "")] }));

/** Receives until every body has come, and checks that they came in order and that a repeat kept its id. */
async function receiveAll(site: Site, adapter: string, bodies: string[]) {
  const ids = new Map<string, string>();
  let repeats = 0;
  const complete = async () => {
    for (const message of await drain(site, adapter)) {
      const first = ids.get(textOf(message));
      if (first === undefined) ids.set(textOf(message), message.id);
      else repeats += first === message.id ? 1 : Number.POSITIVE_INFINITY;
    }
    return bodies.every((body) => ids.has(body));
  };
  await until(complete, { what: `${site.name}/${adapter} to get ${bodies.length} messages`, timeoutMs: 90_000 });
  const wanted = new Set(bodies);
  expect([...ids.keys()].filter((body) => wanted.has(body))).toEqual(bodies);
  expect(repeats).toBeLessThanOrEqual(3 * WINDOW);
}

describe.skipIf(!hasRabbit())("a Central of two machines on three RabbitMQ nodes", () => {
  const mesh: Mesh = useMesh();
  let rabbit: RabbitCluster;
  let cloud: Site;
  let a: Site;
  let b: Site;
  let vessel: Site;
  let toBrokers: Awaited<ReturnType<Mesh["relay"]>>[];
  let toA: (typeof toBrokers)[0];
  let toB: (typeof toBrokers)[0];

  const linkTo = async (relay, other) => {
    other.refuse();
    relay.restore();
    await until(async () => other.open === 0 && relay.open > 0 && (await vessel.link()).up);
    other.restore();
  };
  const away = () => {
    toA.refuse();
    toB.refuse();
    return until(async () => !(await a.link("vessel:1")).up && !(await b.link("vessel:1")).up);
  };

  beforeAll(async () => {
    const starting = startRabbitCluster({ vhosts: ["secure"] });
    cloud = await mesh.site("cloud", { adapters: [{ Name: "lake", Tenants: ["*"] }], tenants: ["acme"] });
    const settings = { tenant: "acme", upstream: cloud.url("sync"), drainTimeout: "1s" };
    a = await mesh.site("central", { adapters: ["ops", "reports", "sink", "sdk"], vessels: ["1", "2"], settings });
    b = await mesh.prepare("central", { settings });
    symlinkSync(join(a.root, "config"), join(b.root, "config"));
    [toA, toB] = await Promise.all([a, b].map(({ port }) => mesh.relay({ to: port + 3 })));
    toA.refuse();
    vessel = await mesh.site("vessel:1", { adapters: ["gps"], settings: { upstream: [toA.url, toB.url] } });
    rabbit = await starting;
    toBrokers = await Promise.all(rabbit.nodes.map(({ port }) => mesh.relay({ to: port })));
  }, 400_000);
  afterAll(() => rabbit?.stop());

  it("takes over a single machine's backlog", async () => {
    const waiting = numbered("waiting", 1500);
    await sendAll(a, "ops", "vessel:1/gps", waiting);
    await send(a, "ops", "central/reports", "in an inbox");
    await send(a, "ops", "central/nobody", "in the ledger");
    await failureOf(a, "in the ledger");
    await a.stop("feedback");
    await send(a, "ops", "central/nobody", "among the failures");
    await send(a, "ops", "central/reports", "delayed", { delayMs: 5000n });
    await a.stop();

    const viaRelays = rabbit.nodes.map((node, index) => `${node.urlOf("/", toBrokers[index].port)}?heartbeat=2`);
    Object.assign(a.settings, { cluster: true, rabbitmq: viaRelays });
    Object.assign(b.settings, { cluster: true, rabbitmq: rabbit.urls });
    await a.start();
    await accepts(a);
    await b.start();
    await receiveAll(vessel, "gps", waiting);
    await receiveAll(b, "reports", ["in an inbox", "delayed"]);
    await Promise.all([failureOf(b, "in the ledger"), failureOf(b, "among the failures")]);
  });

  it("shows the whole site from either machine", async () => {
    await sendAll(b, "ops", "vessel:2/gps", numbered("for one that is away", 7));
    for (const machine of [a, b]) {
      await expect.poll(() => machine.link("vessel:1")).toMatchObject({ up: true });
      await expect.poll(() => machine.link("vessel:2")).toMatchObject({ up: false, waiting: 7n });
      expect(await machine.status()).toMatchObject({
        mode: "cluster",
        machines: [expect.any(String), expect.any(String)],
      });
    }
  });

  it("serves AMQP adapters, in order", async () => {
    const bodies = numbered("by AMQP", 2500);
    await publish(rabbit.urls[0], bodies, { headers: directHeaders("central/ops", "vessel:1/gps") });
    expect((await receive(vessel, "gps", bodies.length)).map(textOf)).toEqual(bodies);
    const headers = { ...directHeaders("central/ops", "central/reports"), "x.abs.feedback.request": true };
    await publish(rabbit.urls[2], "unwelcome", { headers });
    await take(rabbit.urls[1], inbox("direct", "reports"), 1, "reject");
    const [{ properties }] = await take(rabbit.urls[0], inbox("feedback", "ops"));
    expect(properties.headers["x.fairlead.feedback.cause"]).toBe("REJECTED");
  });

  it("keeps priorities and TTLs for a vessel that is away", async () => {
    await away();
    await send(a, "ops", "vessel:1/gps", "too late", { ttlMs: 300n, requestFeedback: true });
    await sendAll(a, "ops", "vessel:1/gps", numbered("bulk", 3 * WINDOW), { priority: Priority.LOW });
    await send(b, "ops", "vessel:1/gps", "urgent", { priority: Priority.HIGH });
    expect((await receive(b, "ops", 1, { inbox: "feedback" }))[0].notice.cause).toBe(Cause.EXPIRED);
    // Nothing is out with a consumer, so RabbitMQ's timeout and delivery limit cannot run.
    const low = await onBroker(rabbit.urls[0], (channel) => channel.checkQueue("q.fairlead.outbox.low.vessel:1"));
    expect(low).toMatchObject({ messageCount: 3 * WINDOW, consumerCount: 0 });
    // Consuming as they come shows the order on the link.
    const first = receive(vessel, "gps", WINDOW + 1);
    await linkTo(toA, toB);
    expect((await first).map(textOf)).toContain("urgent");
    await receive(vessel, "gps", 2 * WINDOW);
  });

  it("repeats nothing when a link is cut and comes back to the same machine", async () => {
    await away();
    const bodies = numbered("through cuts", 2500);
    await sendAll(b, "ops", "vessel:1/gps", bodies);
    toA.restore();
    toA.cutAfter(3000);
    expect((await receive(vessel, "gps", bodies.length)).map(textOf)).toEqual(bodies);
    await expect.poll(async () => (await a.link("vessel:1")).waiting).toBe(0n);
    expect(await drain(vessel, "gps")).toEqual([]);
    toB.restore();
  });

  it("loses nothing with a machine and its disk, and another takes over", async () => {
    await linkTo(toA, toB);
    const up = numbered("up", 1200);
    await sendAll(vessel, "gps", "central/reports", up);
    await expect.poll(async () => (await vessel.link()).waiting).toBe(0n);
    toA.silence("down");
    await a.stop("feedback");
    const down = numbered("down", 1200);
    await sendAll(a, "ops", "vessel:1/gps", down);
    await send(a, "ops", "central/nobody", "failed there", { requestFeedback: true });
    await send(a, "ops", "central/ops", "delayed there", { delayMs: 2000n });
    await send(a, "ops", "cloud/lake", "for the cloud");
    await a.kill();
    const killedMs = performance.now();
    rmSync(join(a.root, "data"), { recursive: true });
    toA.restore();

    await receiveAll(vessel, "gps", down);
    expect(performance.now() - killedMs).toBeLessThan(TAKEOVER_MS);
    await receiveAll(b, "reports", up);
    await receiveAll(b, "ops", ["delayed there"]);
    await receiveAll(cloud, "lake", ["for the cloud"]);
    expect((await receive(b, "ops", 1, { inbox: "feedback" }))[0].notice.cause).toBe(Cause.BAD_APP);
    await a.start();
    await failureOf(a, "failed there");
  });

  it("accepts nothing on a machine that is cut off from RabbitMQ", async () => {
    await accepts(a);
    await linkTo(toA, toB);
    const client = connect("sdk", { transport: grpc({ at: [a.address(), b.address()] }) });
    onTestFinished(() => client.close());
    const handled = [];
    client.handle(({ body }) => void handled.push(body));
    await client.send("central/sdk", "before");
    await expect.poll(() => handled).toContain("before");
    for (const relay of toBrokers) relay.blackhole();
    for (const relay of toBrokers) relay.silence();
    await sendAll(vessel, "gps", "central/reports", ["sent into the cut"]);
    await expect(send(a, "ops", "central/sink", "unsafe")).rejects.toMatchObject({ code: "UNAVAILABLE" });
    await expect(send(a, "ops", "central/sink", "refused")).rejects.toThrow(/cluster|RabbitMQ/);
    await send(b, "ops", "vessel:1/gps", "by the other machine");
    await send(b, "ops", "cloud/lake", "by the other machine");
    await receiveAll(vessel, "gps", ["by the other machine"]);
    await receiveAll(cloud, "lake", ["by the other machine"]);
    await receiveAll(b, "reports", ["sent into the cut"]);
    await client.send("central/sdk", "after");
    await expect.poll(() => handled).toContain("after");
    for (const relay of toBrokers) relay.restore();
    for (const relay of toBrokers) relay.cut();
    await accepts(a);
    expect((await drain(a, "sink")).map(textOf)).not.toContain("refused");
  });

  it("refuses a revoked token or certificate on every machine", async () => {
    const settings = { cluster: true, auth: true, rabbitmq: rabbit.nodes.map((node) => node.urlOf("secure")) };
    const secure = testMesh();
    const processes = ["registry", "router"];
    const first = await prepareSecure(secure, "central", { settings, processes, adapters: ["ops"] });
    const second = await secure.prepare("central", { settings, processes, access: first.access });
    await certify(first, "central", join(second.root, "tls"));
    const ship = await prepareSecure(secure, "vessel:9", { above: first, processes });
    const serial = await certify(first, "vessel:9", join(ship.root, "tls"));
    const token = createToken(first, "admin", "leaver");
    const copyConfig = () => {
      rmSync(join(second.root, "config/fairlead/tokens", `${token.split("_")[1]}.json`), { force: true });
      cpSync(join(first.root, "config"), join(second.root, "config"), { recursive: true });
    };
    copyConfig();
    ship.settings.upstream = [second, first].map((machine) => `https://${machine.address("sync")}`);
    await Promise.all([first.start(), second.start(), ship.start()]);
    await ship.linked();
    const callers = [first, second].map(
      (each) => new Upstream(RouterService, "router", each.address(), accessWith(each, token)),
    );
    for (const caller of callers) onTestFinished(() => caller.close());
    const answers = () =>
      Promise.all(
        callers.map(({ call }) =>
          call.getStatus({}).then(
            () => "OK",
            ({ code }) => code,
          ),
        ),
      );
    expect(await answers()).toEqual(["OK", "OK"]);

    revokeToken(first, token);
    revoke(join(first.root, "config/fairlead/revoked"), serial, "vessel:9");
    await expect.poll(() => alarms(second)).toContain("access-differs");
    copyConfig();
    await expect.poll(answers).toEqual(["UNAUTHENTICATED", "UNAUTHENTICATED"]);
    await Promise.all([first, second].map((machine) => machine.logged(/a link is refused.*revoked/)));
    await expect.poll(() => alarms(second)).not.toContain("access-differs");
  });

  it("restarts its machines one at a time behind a load balancer, and outlives a RabbitMQ node", async () => {
    let turn = 0;
    const balancer = createServer((near) => {
      const far = createConnection([a, b][turn++ % 2].port + 3, "127.0.0.1");
      pipeline(near, far, near, () => {});
    }).listen(0, "127.0.0.1");
    await once(balancer.unref(), "listening");
    vessel.settings.upstream = `http://127.0.0.1:${balancer.address().port}`;
    await vessel.restart("router");
    const sent = { up: [], down: [] };
    const traffic = async (turn: string, from: Site) => {
      const [up, down] = [numbered(`${turn} up`, 300), numbered(`${turn} down`, 300)];
      sent.up.push(...up);
      sent.down.push(...down);
      await Promise.all([sendAll(vessel, "gps", "central/reports", up), sendAll(from, "ops", "vessel:1/gps", down)]);
    };
    for (const [machine, other] of [
      [a, b],
      [b, a],
    ]) {
      await traffic(`before ${machine.port}`, machine);
      await Promise.all([machine.stop(), traffic(`during ${machine.port}`, other)]);
      await machine.start();
      await accepts(machine);
    }
    await Promise.all([rabbit.nodes[0].kill(), traffic("without a node", a)]);
    await traffic("afterwards", b);
    await receiveAll(vessel, "gps", sent.down);
    await receiveAll(a, "reports", sent.up);
  }, 300_000);

  it("warns while the machines disagree, and only then fails what waits for a removed vessel", async () => {
    await b.stop("registry");
    a.remove("config/drex-central/vessels/2.json");
    await expect.poll(() => alarms(a)).toContain("registrations-differ");
    expect((await b.link("vessel:2")).waiting).toBe(7n);
    await b.start("registry");
    expect((await failureOf(a, "for one that is away 6")).cause).toBe(Cause.BAD_SITE);
    await expect.poll(() => alarms(a)).not.toContain("registrations-differ");
  });
});
