import { PermanentError } from "../../client/index.ts";
import { sleep } from "../../lib/clock.ts";
import { collect, upTo, VESSEL } from "./world.ts";

/** What gRPC and memory give, and AMQP cannot. */
export function beyondAmqp(test, world) {
  test("stores a keyed message once, and refuses its key on other content", async ({ expect, app, newApp, to }) => {
    const first = await app.send(to, "a", { idempotencyKey: "k" });
    expect(await newApp().send(to, "a", { idempotencyKey: "k" })).toEqual({ id: first.id, duplicate: true });
    const [reused, next] = await Promise.allSettled([app.send(to, "b", { idempotencyKey: "k" }), app.send(to, "c")]);
    expect(reused.reason.message).toMatch(/idempotency.key/);
    expect(next.value.duplicate).toBe(false);
  });

  test("refuses an unregistered sender and an oversized body on the call", async ({ expect, app, open, to }) => {
    await expect(open(VESSEL, "stranger").send(to, 1)).rejects.toMatchObject({ reason: "UNREGISTERED" });
    await expect(app.send(to, Buffer.alloc(16 * 1024 * 1024 + 1))).rejects.toMatchObject({ reason: "TOO_LARGE" });
  });

  test("tells the ledger why a message was rejected", async ({ expect, app, service, to, failed }) => {
    service.handle(() => Promise.reject(new PermanentError("no such part")));
    await app.send(to, "{", { contentType: "application/json" });
    await app.send(to, {});
    const details = async () => (await failed()).map(({ detail }) => detail).join();
    await expect.poll(details).toContain("no such part");
    await expect.poll(details).toContain("does not decode as application/json");
  });

  test("renews the leases of slow work and of what waits behind it", async ({ expect, app, newService, to }) => {
    const done = [];
    const slow = ({ body, attempt }) => sleep(body).then(() => done.push([body, attempt]));
    newService({ leaseMs: 2400 }).handle(slow);
    await Promise.all([app.send(to, 3000), app.send(to, 0)]);
    await expect
      .poll(() => done)
      .toEqual([
        [3000, 1],
        [0, 1],
      ]);
  });

  test("lets a manual handler extend a lease, or lose it", async ({ expect, app, newService, to }) => {
    const got = [];
    const handler = (message) => got.push(message) === 1 && message.extend(60_000);
    newService({ leaseMs: 2000 }).handle(handler, { ack: "manual" });
    await Promise.all([app.send(to, "kept"), app.send(to, "lost")]);
    await expect.poll(() => got[2]).toMatchObject({ body: "lost", attempt: 2 });
    expect(await Promise.all([got[0].ack(), got[1].ack()])).toEqual([true, false]);
  });

  test("handles an order key's messages one at a time across consumers", async ({ expect, app, newService, to }) => {
    const done = { a: [], b: [], c: [] };
    const [busy, overlaps, workers] = [new Set(), [], new Set()];
    for (const worker of [1, 2]) {
      const handler = async ({ orderKey, body, attempt }) => {
        if (body === 2 && attempt === 1) throw new Error("once");
        if (busy.has(orderKey)) overlaps.push(orderKey);
        busy.add(orderKey);
        await sleep(5);
        busy.delete(orderKey);
        done[orderKey].push(body);
        workers.add(worker);
      };
      newService({ prefetch: 2 }).handle(handler, { concurrency: 2 });
    }
    await Promise.all(upTo(10).flatMap((n) => Object.keys(done).map((orderKey) => app.send(to, n, { orderKey }))));
    await expect.poll(() => done).toEqual({ a: upTo(10), b: upTo(10), c: upTo(10) });
    expect([overlaps, workers.size]).toEqual([[], 2]);
  });

  test("brings replies and streams to the instance that asked", async ({ expect, newApp, newService, to }) => {
    for (const service of [newService(), newService()]) {
      service.handle(({ body }) => body);
      service.handleStreams(async (stream) => (await collect(stream)).join(""));
    }
    const strays = [];
    const apps = [newApp(), newApp(), newApp()];
    for (const app of apps) app.handle(({ body }) => strays.push(body));
    expect(await Promise.all(upTo(30).map((n) => apps[n % 3].request(to, n)))).toEqual(upTo(30));
    const streamed = await Promise.all(apps.map((app, n) => collect(app.stream(to, [n, ...upTo(10)]))));
    expect([streamed.flat(), strays]).toEqual([["00123456789", "10123456789", "20123456789"], []]);
  });

  test.alone("expires and replaces what waits for a cut link", async ({ expect, app, service, to }) => {
    const [got, notices] = [[], []];
    service.handle(({ body }) => got.push(body));
    app.handleNotices(({ body }) => notices.push(body.cause));
    await world.cut();
    await app.send(to, "stale", { ttlMs: 50, feedback: true });
    for (const body of ["old", "new"]) await app.send(to, body, { replaceKey: "position" });
    await app.send(to, "urgent", { priority: "high" });
    await expect.poll(() => notices).toEqual(["EXPIRED"]);
    world.restore();
    await expect.poll(() => got).toEqual(["urgent", "new"]);
  });
}
