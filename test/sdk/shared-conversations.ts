import { createHash, randomBytes } from "node:crypto";
import { DeliveryError, json, PermanentError, RemoteError, RetryableError } from "../../client/index.ts";
import { sleep } from "../../lib/clock.ts";
import { collect, gate, upTo, VESSEL } from "./world.ts";

/** Requests and streams, as every transport gives them. */
export function sharedConversations(test, world) {
  test("matches replies to requests across sites", async ({ expect, app, service, to }) => {
    service.handle(({ body }) => sleep((20 - body) * 2).then(() => body * 2), { concurrency: 20 });
    expect(await Promise.all(upTo(20).map((n) => app.request(to, n)))).toEqual(upTo(20).map((n) => n * 2));
  });

  test("lets a handler wait for a reply of its own", async ({ expect, app, service, to, from }) => {
    app.handle(({ body }) => body + 1);
    service.handle(({ body }) => service.request(from, body * 10));
    expect(await Promise.all([app.request(to, 1), app.request(to, 2)])).toEqual([11, 21]);
  });

  test("passes a handler's exception to the caller", async ({ expect, app, service, to }) => {
    service.handle(({ body, attempt }) => {
      if (body === "flaky" && attempt === 1) throw new RetryableError("busy");
      if (body === "flaky") return attempt;
      throw Object.assign(new RangeError("too deep"), { code: "DEPTH" });
    });
    const error = await app.request(to, "bad").catch((error) => error);
    expect(error).toBeInstanceOf(RemoteError);
    expect(error).toMatchObject({ source: to, remote: { name: "RangeError", message: "too deep", code: "DEPTH" } });
    expect(await app.request(to, "flaky")).toBe(2);
  });

  test("fails a request with its cause, well before its deadline", async ({ expect, app, service, to }) => {
    service.handle(() => {}, { serializer: json() });
    const ask = (target) => app.request(target, "{", { timeoutMs: 600_000 }).catch((error) => error);
    const errors = await Promise.all([ask("central/nobody"), ask("vessel:2/app"), ask(to)]);
    expect(errors.map(({ cause }) => cause)).toEqual(["BAD_APP", "BAD_SITE", "REJECTED"]);
    expect(errors[0]).toBeInstanceOf(DeliveryError);
  });

  test("ends a request at its deadline, on abort and on close", async ({ expect, app, service, to, open }) => {
    const arrived = [];
    service.handle(({ body }) => void arrived.push(body), { ack: "manual" });
    const stop = new AbortController();
    const aborted = app.request(to, "aborted", { signal: stop.signal }).catch((error) => error);
    const closed = app.request(to, "closed").catch((error) => error);
    await expect.poll(() => arrived.length).toBe(2);
    await expect(app.request(to, "late", { timeoutMs: 200 })).rejects.toMatchObject({ code: "DEADLINE_EXCEEDED" });
    stop.abort();
    expect((await aborted).name).toBe("AbortError");
    await app.close();
    expect((await closed).reason).toBe("CLOSED");
    await expect(open(VESSEL, "deaf").request(to, 1)).rejects.toThrow(/deaf/);
  });

  test("keeps other messages while it only waits for replies", async ({ expect, app, service, to, from }) => {
    service.handle(async () => void (await service.send(from, "aside")));
    await app.request(to, 1);
    const got = [];
    app.handle(({ body, attempt }) => void got.push([body, attempt]));
    await expect.poll(() => got).toEqual([["aside", 1]]);
  });

  test("streams both ways in order, to an end", async ({ expect, app, service, to, from }) => {
    service.handleStreams(async function* (stream) {
      yield [stream.source, stream.headers.name];
      for await (const n of stream) yield -n - 1;
    });
    const replies = await collect(app.stream(to, upTo(700), { headers: { name: "log" } }));
    expect(replies).toEqual([[from, "log"], ...upTo(700).map((n) => -n - 1)]);
    expect(await collect(app.stream(to, []))).toEqual([[from, null]]);
  });

  test("passes a stream's errors and its cancelling to the other side", async ({ expect, app, service, to }) => {
    const seen = [];
    service.handleStreams(async function* (stream) {
      yield "first";
      if (stream.headers.fail) throw new PermanentError("disk full");
      await collect(stream).catch((error) => seen.push(error.remote.message));
    });
    const got = [];
    const failing = async () => {
      for await (const item of app.stream(to, [], { headers: { fail: "yes" } })) got.push(item);
    };
    await expect(failing()).rejects.toMatchObject({ remote: { name: "PermanentError", message: "disk full" } });
    expect(got).toEqual(["first"]);

    const accepted = gate();
    async function* source(failure) {
      yield 1;
      await (failure ? accepted : gate());
      throw failure;
    }
    const broken = app.stream(to, source(new Error("bad sector")));
    await broken.next().then(accepted.open);
    await expect(broken.next()).rejects.toThrow("bad sector");
    for await (const _ of app.stream(to, source())) break;
    await expect.poll(() => seen).toEqual(["bad sector", "the stream was closed before its end"]);
    await expect(collect(app.stream("central/nobody", [1]))).rejects.toMatchObject({ cause: "BAD_APP" });
  });

  test("ends a stream on which nothing moves", async ({ expect, app, service, to }) => {
    service.handleStreams(() => gate());
    await expect(collect(app.stream(to, [1], { idleTimeoutMs: 300 }))).rejects.toThrow(/nothing moved|EXPIRED/);
  });

  test.alone("holds a stream back for its reader, and through a link cut", async ({ expect, app, service, to }) => {
    const chunk = randomBytes(256 * 1024);
    const [sent, read] = [createHash("sha256"), gate()];
    let [made, arrived] = [0, 0];
    function* file() {
      for (; made < 40; made++) {
        chunk.writeUInt32BE(made);
        sent.update(chunk);
        yield chunk;
      }
    }
    service.handleStreams(async (stream) => {
      await read;
      const hash = createHash("sha256");
      for await (const part of stream) {
        hash.update(part);
        if (++arrived === 10) world.cut();
      }
      return hash.digest("hex");
    });
    const replies = collect(app.stream(to, file()));
    await expect.poll(() => made).toBe(16);
    await sleep(100);
    expect(made).toBe(16);
    read.open();
    await expect.poll(() => arrived).toBeGreaterThanOrEqual(10);
    await sleep(100);
    expect(arrived).toBeLessThan(40);
    world.restore();
    expect(await replies).toEqual([sent.digest("hex")]);
  });
}
