import { idempotent, json, PermanentError, protobuf, RetryableError } from "../../client/index.ts";
import { AddressSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { gate, upTo, VESSEL } from "./world.ts";

/** Sending and handling, as every transport gives them. */
export function sharedMessages(test) {
  test("carries a flood of sends once each, in order", async ({ expect, app, service, to }) => {
    const got = [];
    service.handle(({ body }) => void got.push(body));
    await Promise.all(upTo(2500).map((n) => app.send(to, n)));
    await expect.poll(() => got.length).toBe(2500);
    expect(got).toEqual(upTo(2500));
  });

  test("gives back JSON, text and bytes as sent, with their fields", async ({ expect, app, service, to, from }) => {
    const got = [];
    service.handle((message) => void got.push(message));
    const reused = Buffer.from([0, 255]);
    const fields = { headers: { unit: "°C" }, messageId: "m1", correlationId: "c1", scope: "LINEAR", seq: 7 };
    const sent = [app.send(to, { a: 1 }, { ...fields, ttlMs: 600_000 }), app.send(to, "ø"), app.send(to, reused)];
    reused.fill(1);
    await Promise.all([...sent, app.send(to, undefined)]);
    await expect.poll(() => got.length).toBe(4);
    expect(got.map(({ body }) => body)).toEqual([{ a: 1 }, "ø", Buffer.from([0, 255]), undefined]);
    expect(got[0]).toMatchObject({ ...fields, source: from, attempt: 1, redelivered: false, priority: "normal" });
    expect(got[0].ttlMs).toBeGreaterThan(400_000);
    expect(new Set(got.map(({ id }) => id)).size).toBe(4);
  });

  test("rejects a body that does not decode, without a retry", async ({ expect, app, service, to, failed, errors }) => {
    const got = [];
    service.handle(({ body }) => void got.push(body.site), { serializer: protobuf(AddressSchema) });
    await app.send(to, Buffer.from([255]));
    await app.send(to, { site: "cloud" }, { serializer: protobuf(AddressSchema) });
    await expect.poll(failed).toMatchObject([{ cause: "REJECTED" }]);
    await expect.poll(() => got).toEqual(["cloud"]);
    expect(errors.map(String)).toEqual([expect.stringContaining("does not decode as application/x-protobuf")]);
  });

  test("hands a broadcast to the first pattern that matches", async ({ expect, app, service, topic }) => {
    const got = [];
    service.subscribe(`${topic}.*.rpm`, ({ topic, body }) => void got.push(["rpm", topic, body]));
    service.subscribe("#", ({ topic, body }) => void got.push(["rest", topic, body]));
    await app.broadcast(`${topic}.engine.rpm`, 1, { central: "local" });
    await app.broadcast(`${topic}.engine.rpm`, 2, { vessel: "local" });
    await app.broadcast(`${topic}.wind`, 3, { central: "local" });
    await expect
      .poll(() => got)
      .toEqual([
        ["rpm", `${topic}.engine.rpm`, 1],
        ["rest", `${topic}.wind`, 3],
      ]);
  });

  test("routes by capability, and holds a delayed message", async ({ expect, app, service, skill }) => {
    const got = [];
    service.handle(({ body }) => void got.push(body));
    const to = { site: "central", required: [skill] };
    await Promise.all([app.send(to, "late", { delayMs: 1500 }), app.send(to, "prompt")]);
    await expect.poll(() => got).toEqual(["prompt", "late"]);
  });

  test("retries what throws until its attempts are used up", async ({ expect, app, service, to, failed, errors }) => {
    const attempts = { flaky: [], broken: [], hopeless: [] };
    service.handle(({ body, attempt }) => {
      attempts[body].push(attempt);
      if (body === "hopeless") throw new PermanentError("no such part");
      if (body === "broken") throw new Error("a bug");
      if (attempt < 3) throw new RetryableError("busy", { delayMs: 5 });
    });
    await Promise.all(Object.keys(attempts).map((body) => app.send(to, body)));
    await expect.poll(failed).toMatchObject([{ cause: "REJECTED" }, { cause: "REJECTED" }]);
    expect(attempts).toEqual({ flaky: [1, 2, 3], broken: [1, 2, 3, 4, 5], hopeless: [1] });
    expect(errors.map(({ cause }) => cause.message)).toEqual(Array(5).fill("a bug"));
  });

  test("retries a handler that overruns its time", async ({ expect, app, service, to }) => {
    const signals = [];
    const hangOnce = ({ signal, attempt }) => signals.push(signal) && attempt === 1 && gate();
    service.handle(hangOnce, { timeoutMs: 50 });
    await app.send(to, 1);
    await expect.poll(() => signals.map(({ aborted }) => aborted)).toEqual([true, false]);
  });

  test("leaves settling to a manual handler", async ({ expect, app, service, to, failed }) => {
    const got = [];
    service.handle((message) => void got.push(message), { ack: "manual" });
    await Promise.all(upTo(3).map((n) => app.send(to, n)));
    await expect.poll(() => got.length).toBe(3);
    expect(await Promise.all([got[0].ack(), got[1].retry("later", 0), got[2].reject("no")])).toEqual([
      true,
      true,
      true,
    ]);
    await expect.poll(() => got[3]).toMatchObject({ body: 1, attempt: 2, redelivered: true, id: got[1].id });
    await expect.poll(failed).toMatchObject([{ cause: "REJECTED" }]);
    await service.close();
    expect(await got[3].ack()).toBe(false);
  });

  test("keeps to the concurrency, and drains without loss", async ({ expect, app, service, newService, to }) => {
    const [started, rest] = [[], []];
    const finish = gate();
    service.handle(({ body }) => started.push(body) && finish, { concurrency: 3 });
    await Promise.all(upTo(10).map((n) => app.send(to, n)));
    await expect.poll(() => started).toEqual([0, 1, 2]);
    const drained = service.drain();
    expect(await Promise.race([drained, sleep(50).then(() => "waiting")])).toBe("waiting");
    finish.open();
    await drained;
    newService().handle(({ body }) => void rest.push(body));
    await expect.poll(() => rest).toEqual([3, 4, 5, 6, 7, 8, 9]);
    expect(started).toEqual([0, 1, 2]);
    await expect(service.send(to, 1)).rejects.toMatchObject({ reason: "CLOSED" });
  });

  test("drains one handler and starts another", async ({ expect, app, service, to }) => {
    const got = [];
    const first = service.handle(({ body }) => void got.push(["first", body]));
    expect(() => service.handle(() => {})).toThrow("already has a handler");
    await app.send(to, 1);
    await expect.poll(() => got.length).toBe(1);
    await first.drain();
    await app.send(to, 2);
    service.handle(({ body }) => void got.push(["second", body]));
    await expect
      .poll(() => got)
      .toEqual([
        ["first", 1],
        ["second", 2],
      ]);
  });

  test("makes a consumer idempotent", async ({ expect, app, service, to }) => {
    let calls = 0;
    const store = new Map();
    const count = idempotent(() => ({ call: ++calls }), { store, key: ({ messageId }) => messageId });
    service.handle(count, { concurrency: 2 });
    const ask = (messageId) => app.request(to, {}, { messageId });
    expect(await Promise.all([ask("a"), ask("a")])).toEqual([{ call: 1 }, { call: 1 }]);
    expect([await ask("b"), await ask("a")]).toEqual([{ call: 2 }, { call: 1 }]);
    expect([...store.keys()]).toEqual(["a", "b"]);
  });

  test("runs an idempotent consumer again after a retry, and repeats its own reply", async (given) => {
    const { expect, app, service, to } = given;
    const attempts = [];
    const answer = async (message) => {
      attempts.push(message.attempt);
      await (message.attempt === 1 ? message.retry("busy") : message.reply("done"));
    };
    service.handle(idempotent(answer, { key: ({ messageId }) => messageId }));
    const ask = () => app.request(to, {}, { messageId: "a" });
    expect([await ask(), await ask(), attempts]).toEqual(["done", "done", [1, 2]]);
  });

  test("passes notices to their handler", async ({ expect, app }) => {
    const got = [];
    app.handleNotices(({ body, correlationId }) => void got.push({ ...body, correlationId }));
    await app.send("central/nobody", 1, { feedback: true, messageId: "m1", correlationId: "c1" });
    await expect
      .poll(() => got)
      .toMatchObject([
        { cause: "BAD_APP", site: "central", messageId: "m1", target: "central/nobody", correlationId: "c1" },
      ]);
  });

  test("refuses bad calls alike, and reports an inbox that is not there", async ({ expect, app, to, open, errors }) => {
    await expect(app.send("reports", 1)).rejects.toThrow('target: "reports" is not an address');
    await expect(app.send(to, 1, { ttl: 5 })).rejects.toThrow("ttl: there is no such option here");
    await expect(app.send(to, 1, { ttlMs: -1 })).rejects.toThrow("ttlMs: -1 is not a whole number");
    await expect(app.send(to, 1, { headers: { "x.abs.scope": "x" } })).rejects.toThrow("written by Fairlead");
    await expect(app.send(to, 1n, { serializer: json() })).rejects.toThrow("body: it cannot be written");
    await expect(app.broadcast("a.*", 1, { central: "local" })).rejects.toThrow("has a wildcard");
    await expect(app.broadcast("a.b", 1)).rejects.toThrow("reaches no tier");
    open(VESSEL, "deaf").handle(() => {});
    await expect.poll(() => errors[0]?.message).toMatch(/cannot read the direct inbox.*deaf/);
  });
}
