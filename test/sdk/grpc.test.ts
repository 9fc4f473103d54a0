import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { connect, grpc } from "../../client/index.ts";
import { caOf, createToken, secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";
import { beyondAmqp } from "./beyond-amqp.ts";
import { sharedConversations } from "./shared-conversations.ts";
import { sharedMessages } from "./shared-messages.ts";
import { collect, filesOf, scenariosOf, upTo, VESSEL, worldOf } from "./world.ts";

const mesh = useMesh();
const sites = {};
const METERED = { Name: "metered", Limits: { MessagesPerSecond: 200, Burst: 20 } };
const SHY = { Name: "shy", Direct: { Enable: true } };

beforeAll(async () => {
  const pair = await mesh.pair({ adapters: filesOf("central") }, { adapters: [...filesOf(VESSEL), METERED, SHY] });
  Object.assign(sites, { central: pair.central, [VESSEL]: pair.vessel });
});

describe("the SDK over gRPC", () => {
  const world = worldOf(sites, (site) => grpc({ at: sites[site].address() }));
  const test = scenariosOf(world);
  sharedMessages(test);
  sharedConversations(test, world);
  beyondAmqp(test, world);

  test("waits out a rate limit, in order", async ({ expect, open, service, to }) => {
    const got = [];
    service.handle(({ body }) => got.push(body));
    const metered = open(VESSEL, "metered");
    await Promise.all(upTo(100).map((n) => metered.send(to, n)));
    await expect.poll(() => got).toEqual(upTo(100));
  });

  test("says how to learn of a failed delivery, to a caller without a feedback inbox", async ({ expect, open }) => {
    await expect(open(VESSEL, "shy").request("central/nobody", 1, { timeoutMs: 2000 })).rejects.toThrow(
      "EnableFeedback",
    );
  });

  test("fails over, and gives up on a site that stays away", async ({ expect, newApp, service, to }) => {
    const { port } = sites[VESSEL];
    const relays = [await mesh.relay({ to: port }), await mesh.relay({ to: port })];
    const at = relays.map(({ url }) => new URL(url).host);
    const app = newApp({ transport: grpc({ at }), retryForMs: 300 });
    service.handle(({ body }) => body);
    expect(await app.request(to, 1)).toBe(1);
    relays[0].refuse();
    expect(await app.request(to, 2)).toBe(2);
    relays[1].refuse();
    await expect(app.send(to, 3)).rejects.toMatchObject({
      code: "UNAVAILABLE",
      message: expect.stringContaining(at[1]),
    });
  });

  test("answers `fairlead request`", async ({ expect, service, to, from, skill }) => {
    service.handle(({ body, headers }) => {
      if (body.part === undefined) throw new Error("which\npart?");
      return { ...body, ...headers };
    });
    const ask = (...args) => sites[VESSEL].cli(["request", "--from", from.split("/")[1], ...args]);
    const json = ["--content-type", "application/json", "--header", "a=b", '{"part":1}'];
    const [good, thrown, lost, wrong] = await Promise.all([
      ask("--to", "central", "--require", skill, ...json),
      ask("--to", to, "plain"),
      ask("--to", "central/nobody", "x"),
      ask("--to", to, "--timeout", "soon", "x"),
    ]);
    expect(good).toMatchObject({ code: 0, stdout: '{"part":1,"a":"b"}\n', stderr: "" });
    expect(thrown).toMatchObject({ code: 1, stdout: "", stderr: `fairlead: ${to} failed: which\\u000apart?\n` });
    expect(lost).toMatchObject({ code: 1, stderr: expect.stringMatching(/^fairlead: BAD_APP at central: .*\n$/) });
    expect(wrong.code).toBe(2);
  });

  test.alone("stores a batch once when its answer is lost and the Router dies", async (given) => {
    const { expect, newApp, service, to } = given;
    const [vessel, got] = [sites[VESSEL], []];
    service.handle(({ body }) => got.push(body));
    const relay = await mesh.relay({ to: vessel.port });
    const app = newApp({ transport: grpc({ at: new URL(relay.url).host }), retryForMs: 100_000 });
    await app.send(to, 0);
    relay.silence("down");
    const sent = Promise.all([app.send(to, 1), app.send(to, 2)]);
    await expect.poll(() => got).toEqual([0, 1, 2]);
    await vessel.kill("router");
    relay.cut();
    relay.restore();
    await vessel.start("router");
    await sent;
    await app.send(to, 3);
    await expect.poll(() => got).toEqual([0, 1, 2, 3]);
  });

  test.alone("carries a stream through the death of a Router", async ({ expect, app, service, to }) => {
    const restarts = [];
    service.handleStreams(async function* (stream) {
      for await (const n of stream) {
        if (n === 300) restarts.push(sites.central.restart("router"));
        yield n;
      }
    });
    expect(await collect(app.stream(to, upTo(1500)))).toEqual(upTo(1500));
    expect(await Promise.all(restarts)).toHaveLength(1);
  });
});

it("reaches a site that asks for TLS and a token", async () => {
  const options = { adapters: ["app"], settings: { auth: true }, processes: ["registry", "router"] };
  const site = await secureSite(mesh, "central", options);
  const open = (token) => {
    const client = connect("app", { transport: grpc({ at: site.address(), ca: caOf(site), token }) });
    onTestFinished(() => client.close());
    return client;
  };
  const app = open(createToken(site, "adapter", "app"));
  app.handle(({ source }) => source);
  await expect.poll(() => app.request("central/app", 1)).toBe("central/app");
  await expect(open(undefined).send("central/app", 1)).rejects.toMatchObject({ code: "UNAUTHENTICATED" });
});
