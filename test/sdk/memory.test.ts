import { describe, expect, it, vi } from "vitest";
import { amqp, connect, grpc, MemoryMesh } from "../../client/index.ts";
import { OPEN } from "../../client/transports/transport.ts";
import { beyondAmqp } from "./beyond-amqp.ts";
import { sharedConversations } from "./shared-conversations.ts";
import { sharedMessages } from "./shared-messages.ts";
import { adaptersOf, collect, gate, scenariosOf, VESSEL } from "./world.ts";

describe("the SDK in memory", () => {
  const mesh = new MemoryMesh({ central: adaptersOf("central"), [VESSEL]: adaptersOf(VESSEL) });
  const world = {
    at: (site) => mesh.at(site),
    cut: () => mesh.cut(VESSEL),
    restore: () => mesh.restore(VESSEL),
    failures: (site) => mesh.failures.filter((failure) => failure.site === site),
  };
  const test = scenariosOf(world);
  sharedMessages(test);
  sharedConversations(test, world);
  beyondAmqp(test, world);
});

describe("a MemoryMesh", () => {
  it("reaches the cloud and back, with tenants", async () => {
    const mesh = new MemoryMesh({ cloud: ["acme:Weather"], [VESSEL]: ["app"] }, { tenant: "north" });
    const cloud = connect("acme:Weather", { transport: mesh.at("cloud") });
    const app = connect("app", { transport: mesh.at(VESSEL) });
    cloud.handle(({ tenant }) => tenant);
    app.handle(({ source }) => source);
    expect(await app.request("cloud/acme:Weather", 1)).toBe("north");
    expect(await cloud.request(`${VESSEL}/app`, 1, { tenant: "north" })).toBe("cloud/acme:Weather");
    await expect(cloud.request(`${VESSEL}/app`, 1, { tenant: "south" })).rejects.toMatchObject({ cause: "BAD_TENANT" });
    await Promise.all([cloud.drain(), app.drain()]);
  });

  it("takes no reply from a site that was not asked", async () => {
    const mesh = new MemoryMesh({ central: ["office"], "vessel:1": ["app"], "vessel:2": ["app"] });
    const [office, asked, other] = ["central", "vessel:1", "vessel:2"].map((site) =>
      connect(site === "central" ? "office" : "app", { transport: mesh.at(site) }),
    );
    asked.handle(async ({ correlationId }) => {
      await other.send("central/office", "from the wrong vessel", { scope: "RESPONSE", correlationId });
      await expect.poll(() => mesh.failures).toMatchObject([{ source: "vessel:2/app", cause: "REJECTED" }]);
      return "true";
    });
    expect(await office.request("vessel:1/app", 1)).toBe("true");
    await Promise.all([office, asked, other].map((client) => client.drain()));
  });
});

describe("a silent stream", () => {
  it("outlasts hours without a link, and ends once its opener has died", async ({ onTestFinished }) => {
    vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout", "setInterval", "clearInterval", "performance"] });
    onTestFinished(() => vi.useRealTimers());
    const pass = async (minutes) => {
      for (let step = 0; step < minutes * 12; step++) {
        await vi.advanceTimersByTimeAsync(5000);
        await new Promise(setImmediate);
      }
    };
    const mesh = new MemoryMesh({ central: ["service"], [VESSEL]: ["app"] });
    const link = mesh.at(VESSEL)[OPEN]("app");
    const app = connect("app", { transport: { [OPEN]: () => link } });
    const service = connect("service", { transport: mesh.at("central") });
    const ends = [];
    service.handleStreams((stream) => collect(stream).catch((error) => void ends.push(error.cause)));
    const stalled = { [Symbol.asyncIterator]: () => ({ next: gate }) };
    collect(app.stream("central/service", stalled)).catch(() => {});
    await pass(5);
    mesh.cut(VESSEL);
    await pass(120);
    mesh.restore(VESSEL);
    await pass(5);
    expect([ends, mesh.failures]).toEqual([[], []]);

    // It dies without a word, and another instance starts.
    link.publish = async () => [];
    await app.close();
    const successor = connect("app", { transport: mesh.at(VESSEL) });
    successor.handle(() => {});
    await pass(140);
    expect(ends).toEqual(["REJECTED"]);
    await Promise.all([successor.drain(), service.drain()]);
  });
});

describe("a client with several transports", () => {
  it("picks by the first pattern that matches, and listens on all", async () => {
    const sites = { central: ["app", { name: "reports", topics: ["#"] }, "spares"] };
    const meshes = { one: new MemoryMesh(sites), two: new MemoryMesh(sites) };
    const [one, two] = [meshes.one.at("central"), meshes.two.at("central")];
    const app = connect("app", { transport: { "central/rep*": one, "central/*": two, "topic:fleet.#": two } });
    app.handle(() => "heard");
    const got = [];
    const others = Object.entries(meshes).flatMap(([name, mesh]) =>
      ["reports", "spares"].map((adapter) => {
        const client = connect(adapter, { transport: mesh.at("central") });
        client.handle(() => name);
        if (adapter === "reports") client.subscribe("#", () => got.push(name));
        return client;
      }),
    );
    expect([await app.request("central/reports", 1), await app.request("central/spares", 1)]).toEqual(["one", "two"]);
    expect(await Promise.all(others.map((other) => other.request("central/app", 1)))).toEqual(Array(4).fill("heard"));
    await app.broadcast("fleet.status", 1, { central: "local" });
    await expect.poll(() => got).toEqual(["two"]);
    await expect(app.send("cloud/reports", 1)).rejects.toThrow('no transport is for "cloud/reports"');
    await expect(app.broadcast("other", 1, { central: "local" })).rejects.toMatchObject({ reason: "NO_TRANSPORT" });
    await Promise.all([app, ...others].map((client) => client.drain()));
  });

  it("refuses options that cannot work", () => {
    const transport = new MemoryMesh({}).at("central");
    expect(() => connect("Not A Name", { transport })).toThrow("is not an adapter name");
    expect(() => connect("app", { at: "x" })).toThrow("at: there is no such option here");
    expect(() => connect("app", { transport: "127.0.0.1:1" })).toThrow("transport: give grpc()");
    expect(() => connect("app", { transport }).handle(() => {}, { concurrency: 101 })).toThrow("prefetch of 100");
    expect(() => grpc({ at: "http://127.0.0.1" })).toThrow("is not HOST:PORT");
    expect(() => amqp({ url: "user:secret@host" })).toThrow(/^url: this is not an amqp:[^@]*$/);
    expect(() => amqp()).toThrow("url: this is not");
  });
});
