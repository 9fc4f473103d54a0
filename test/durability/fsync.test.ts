import { fork } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { PORT_OFFSETS } from "../../lib/settings.ts";
import { cleanEnv, direct, findProgram, MAIN, needs, type Site, send, sendAll, until } from "../support/index.ts";
import { type Rabbit, startRabbit } from "../support/rabbit.ts";
import { directHeaders, portalOpen, publish } from "../support/rabbit-adapter.ts";
import { testMesh } from "../support/use-mesh.ts";
import { labelOf, type Places, synced, toLinks, toRabbit, toSenders } from "./acknowledgements.ts";
import { type Call, readTrace, socketsOf, straceFlags } from "./trace.ts";

const ROUNDS = 6;
const BATCH = 8;

/** Starts a site's Router under strace. The result ends it, and gives the trace. */
async function traceRouter(site: Site, nodeFlags: string[]): Promise<() => Promise<Call[]>> {
  const file = join(site.root, "trace");
  const router = fork(MAIN, ["router", ...site.flags], {
    execPath: findProgram("strace"),
    execArgv: [...straceFlags(file), process.execPath, ...nodeFlags],
    env: cleanEnv(),
    stdio: ["ignore", "ignore", "ignore", "ipc"],
  });
  onTestFinished(() => void router.kill("SIGKILL"));
  const [report] = await Promise.race([once(router, "message"), once(router, "exit")]);
  expect(report, "the Router must start under strace").toEqual(expect.objectContaining({ kind: "started" }));
  return async () => {
    router.kill("SIGKILL");
    await until(() => readFileSync(file, "latin1").endsWith("+++ killed by SIGKILL +++\n"));
    return readTrace(file);
  };
}

/** Publishes by every call, at once, so that commits are shared. Gives each message's name by its id. */
async function publishEveryWay(site: Site, to: string, prefix: string): Promise<Map<string, string>> {
  const names = new Map<string, string>();
  const named = (way: string, round: number) =>
    Array.from({ length: BATCH }, (_, index) => `${prefix}-${way}-${round}-${index}`);
  const eachRound = async (step: (round: number) => Promise<void>) => {
    for (let round = 0; round < ROUNDS; round++) await step(round);
  };
  const unary = eachRound(async (round) => {
    const name = `${prefix}-unary-${round}`;
    // One is large enough to cross the link in pieces.
    const body = Buffer.concat([randomBytes(round === 1 ? 150_000 : 0), Buffer.from(labelOf(name))]);
    names.set(await send(site, "app", to, body), name);
  });
  const batched = eachRound(async (round) => {
    const ids = await sendAll(site, "app", to, named("batch", round).map(labelOf));
    for (const [index, id] of ids.entries()) names.set(id, named("batch", round)[index]);
  });
  const requests = async function* () {
    for (let round = 0; round < ROUNDS; round++) {
      yield { messages: named("stream", round).map((name) => direct("app", to, labelOf(name))) };
    }
  };
  const streamed = async () => {
    let round = 0;
    for await (const { results } of site.router.call.publishStream(requests())) {
      for (const [index, { id }] of results.entries()) names.set(id, named("stream", round)[index]);
      round++;
    }
  };
  await Promise.all([unary, batched, streamed()]);
  expect(names.size).toBe(ROUNDS * (1 + 2 * BATCH));
  return names;
}

/** Of these messages, how many the trace shows as acknowledged after their fsync, before it, or not at all. */
function judge(names: Iterable<string>, acknowledged: Places, calls: Call[]) {
  const syncs = synced(calls);
  const counts = { after: 0, before: 0, never: 0 };
  for (const name of names) {
    const place = acknowledged.get(name);
    counts[place === undefined ? "never" : (syncs.get(name) ?? Infinity) < place ? "after" : "before"]++;
  }
  return counts;
}

const canRun = needs("strace", "apt-get install strace") && needs("rabbitmq-server", "apt-get install rabbitmq-server");

describe.skipIf(!canRun)("in a trace of the Routers' system calls", () => {
  let rabbit: Rabbit;
  beforeAll(async () => {
    rabbit = await startRabbit({ vhosts: ["sound", "broken"] });
  });
  afterAll(() => rabbit?.stop());

  /** An embedded vessel and a Central on RabbitMQ send to each other, by gRPC and through the portal. */
  async function traceTraffic(vhost: string, nodeFlags: string[]) {
    const mesh = testMesh();
    const url = rabbit.urlOf(vhost);
    const options = { adapters: ["app"], processes: ["registry" as const] };
    const central = await mesh.site("central", { ...options, settings: { rabbitmq: url } });
    const vessel = await mesh.site("vessel:1", { ...options, above: central });
    const ends = await Promise.all([central, vessel].map((site) => traceRouter(site, nodeFlags)));
    await Promise.all([central.knows("app"), vessel.knows("app"), vessel.linked(), portalOpen(url)]);
    const portal = Array.from({ length: ROUNDS * BATCH }, (_, index) => `portal-${index}`);
    const [up, down] = await Promise.all([
      publishEveryWay(vessel, "central/app", "up"),
      publishEveryWay(central, "vessel:1/app", "down"),
      publish(url, portal.map(labelOf), { headers: directHeaders("central/app", "vessel:1/app") }),
    ]);
    const arrived = async () => Number((await vessel.status()).adapters[0].inboxes[0].depth);
    await expect.poll(arrived).toBe(down.size + portal.length);
    await until(async () => (await vessel.link()).waiting + (await central.link("vessel:1")).waiting === 0n);
    const [ashore, aboard] = await Promise.all(ends.map((end) => end()));
    const from = (calls: Call[], port: number) => socketsOf(calls).filter(({ localPort }) => localPort === port);
    const to = (calls: Call[], port: number) => socketsOf(calls).filter(({ remotePort }) => remotePort === port);
    return {
      "to a vessel's senders": judge(up.values(), toSenders(from(aboard, vessel.port), up), aboard),
      "to Central's senders": judge(down.values(), toSenders(from(ashore, central.port), down), ashore),
      "to the link below": judge(up.values(), await toLinks(from(ashore, central.port + PORT_OFFSETS.sync)), ashore),
      "to the link above": judge([...down.values(), ...portal], await toLinks(to(aboard, vessel.relay.port)), aboard),
      "to RabbitMQ": judge(portal, toRabbit(to(ashore, rabbit.port)), ashore),
    };
  }

  it("every acknowledgement follows the fsync of its messages", async () => {
    for (const [way, counts] of Object.entries(await traceTraffic("sound", []))) {
      expect(counts, way).toEqual({ after: expect.toSatisfy((count) => count > 0), before: 0, never: 0 });
    }
  });

  it("a Router that commits without an fsync is caught on every path", async () => {
    const broken = await traceTraffic("broken", [`--import=${new URL("./no-fsync.mjs", import.meta.url)}`]);
    for (const [way, { before }] of Object.entries(broken)) expect(before, way).toBeGreaterThan(0);
  });
});
