import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { describe, expect, it, onTestFinished } from "vitest";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../../gen/grpc/health/v1/health_pb.ts";
import { ServerReflection } from "../../gen/grpc/reflection/v1/reflection_pb.ts";
import { ServerReflection as AlphaReflection } from "../../gen/grpc/reflection/v1alpha/reflection_pb.ts";
import { FairleadError } from "../errors.ts";
import { silentLog } from "../log.ts";
import { openSecurity } from "../security/open-security.ts";
import { readSettings } from "../settings.ts";
import { Upstream } from "./client.ts";
import { implement } from "./handlers.ts";
import { MAX_LARGE } from "./large-requests.ts";
import { serve } from "./server.ts";

async function start(handlers, options = {}) {
  const root = mkdtempSync(join(tmpdir(), "fairlead-grpc-"));
  const security = await openSecurity(readSettings({ root, site: "central" }), "test", silentLog);
  const idle = Object.fromEntries(RouterService.methods.map(({ localName }) => [localName, () => ({})]));
  const services = [implement(RouterService, { ...idle, ...handlers })];
  const server = await serve({ host: "127.0.0.1", port: 0, services, security, log: silentLog, ...options });
  onTestFinished(async () => {
    await server.stop();
    security.close();
    rmSync(root, { recursive: true });
  });
  return { server, router: connect(server.port) };
}

function connect(port) {
  const router = new Upstream(RouterService, "router", `127.0.0.1:${port}`);
  onTestFinished(() => router.close());
  return router;
}

async function* each(...items) {
  yield* items;
}

async function all(stream) {
  const items = [];
  for await (const item of stream) items.push(item);
  return items;
}

describe("a unary call", () => {
  it("carries an error's code, reason, field and retry delay", async () => {
    const details = { reason: "QUEUE_FULL", field: "target", retryAfterMs: 1500 };
    const { router } = await start({
      publish: () => Promise.reject(new FairleadError("RESOURCE_EXHAUSTED", "Ålesund is 100% full", details)),
    });
    await expect(router.call.publish({})).rejects.toMatchObject({
      code: "RESOURCE_EXHAUSTED",
      message: "Ålesund is 100% full",
      ...details,
    });
  });

  it("keeps an unexpected error's text from the caller", async () => {
    const { router } = await start({ publish: () => Promise.reject(new Error("/secret/path")) });
    const error = await router.call.publish({}).catch((thrown) => thrown);
    expect(error.code).toBe("INTERNAL");
    expect(error.message).not.toContain("secret");
  });

  it("is refused if it is malformed or too large, and the connection serves on", async () => {
    const { router } = await start({ publish: () => ({ id: "1" }) }, { maxRequestBytes: 1000 });
    await expect(router.call.publish(Buffer.from([10, 200]))).rejects.toMatchObject({ reason: "MALFORMED" });
    const large = { message: { body: Buffer.alloc(2000) } };
    await expect(router.call.publish(large)).rejects.toMatchObject({ code: "RESOURCE_EXHAUSTED" });
    expect((await router.call.publish({})).id).toBe("1");
  });

  it.each([
    ["too many are", 70_000, MAX_LARGE.calls],
    ["too many bytes are", MAX_LARGE.bytes / 2 - 100, 2],
  ])("is refused if it is large and %s under way, while small ones pass", async (_what, size, most) => {
    const held = [];
    const publish = ({ message }) => (message ? new Promise((answer) => held.push(answer)) : { id: "small" });
    const { router } = await start({ publish }, { maxRequestBytes: MAX_LARGE.bytes });
    const large = (bytes) => router.call.publish({ message: { body: Buffer.alloc(bytes) } }, { timeoutMs: 100_000 });
    const calls = Array.from({ length: most }, () => large(size));
    await expect.poll(() => held.length).toBe(most);
    await expect(large(70_000)).rejects.toMatchObject({ code: "RESOURCE_EXHAUSTED", reason: "OVERLOADED" });
    expect((await router.call.publish({})).id).toBe("small");
    for (const answer of held.splice(0)) answer({});
    await Promise.all(calls);
    await router.call.publish({});
    const later = large(70_000);
    await expect.poll(() => held.length).toBe(1);
    held[0]({ id: "large" });
    expect((await later).id).toBe("large");
  });

  it("ends at its deadline, and its handler is told", async () => {
    let told = false;
    const { router } = await start({
      async fetch(_request, { signal }) {
        if (!signal.aborted) await once(signal, "abort");
        told = true;
        return {};
      },
    });
    await router.call.getStatus({});
    await expect(router.call.fetch({}, { timeoutMs: 500 })).rejects.toMatchObject({ code: "DEADLINE_EXCEEDED" });
    await expect.poll(() => told).toBe(true);
  });

  it("is retried only if it is idempotent", async () => {
    const tries = { getStatus: 0, publish: 0 };
    const failOnce = (name) => () =>
      ++tries[name] > 1 ? {} : Promise.reject(new FairleadError("UNAVAILABLE", "busy"));
    const { router } = await start({ getStatus: failOnce("getStatus"), publish: failOnce("publish") });
    await router.call.getStatus({});
    await expect(router.call.publish({})).rejects.toMatchObject({ code: "UNAVAILABLE" });
    expect(tries).toEqual({ getStatus: 2, publish: 1 });
  });
});

describe("a stream", () => {
  it("answers each request in order, and ends with the handler's error", async () => {
    const { router } = await start({
      async *publishStream(requests) {
        for await (const { idempotencyKey: id } of requests) yield { results: [{ id }] };
        throw new FairleadError("ABORTED", "enough");
      },
    });
    const ids = [];
    const read = async () => {
      const requests = each({ idempotencyKey: "a" }, { idempotencyKey: "b" });
      for await (const { results } of router.call.publishStream(requests)) ids.push(results[0].id);
    };
    await expect(read()).rejects.toMatchObject({ code: "ABORTED", message: "enough" });
    expect(ids).toEqual(["a", "b"]);
  });

  it("stops its handler when the caller leaves, and its caller when the server stops", async () => {
    let open = 0;
    const { server, router } = await start({
      async *receive(_request, { signal }) {
        open++;
        signal.addEventListener("abort", () => open--);
        yield {};
        if (!signal.aborted) await once(signal, "abort");
      },
    });
    for await (const _ of router.call.receive({})) break;
    await expect.poll(() => open).toBe(0);
    const ended = all(router.call.receive({})).catch((error) => error);
    await expect.poll(() => open).toBe(1);
    await server.stop();
    expect(await ended).toMatchObject({ code: "UNAVAILABLE", reason: "STOPPING" });
  });
});

describe("a server", () => {
  it("reports its health, and each change of it", async () => {
    let ready = false;
    const { router } = await start({}, { ready: () => ready });
    const health = router.stubs(Health);
    await expect(health.check({ service: "no.Such" })).rejects.toMatchObject({ code: "NOT_FOUND" });
    const seen = [];
    for await (const { status } of health.watch({ service: RouterService.typeName })) {
      ready = true;
      if (seen.push(status) === 2) break;
    }
    expect(seen).toEqual([Serving.NOT_SERVING, Serving.SERVING]);
  });

  it.each([ServerReflection, AlphaReflection])("describes itself through $typeName", async (reflection) => {
    const { router } = await start({});
    const ask = (name, value) => ({ messageRequest: { case: name, value } });
    const questions = each(
      ask("listServices", ""),
      ask("fileContainingSymbol", "fairlead.v1.RouterService.Publish"),
      ask("fileByFilename", "no.proto"),
    );
    const answers = await all(router.stubs(reflection).serverReflectionInfo(questions));
    const [listed, found, missing] = answers.map(({ messageResponse }) => messageResponse.value);
    expect(listed.service.map(({ name }) => name)).toContain(RouterService.typeName);
    const files = found.fileDescriptorProto.map((bytes) => fromBinary(FileDescriptorProtoSchema, bytes));
    expect(files[0].name).toBe("fairlead/v1/router.proto");
    expect(files.map(({ name }) => name)).toEqual(
      expect.arrayContaining(files.flatMap(({ dependency }) => dependency)),
    );
    expect(missing.errorCode).toBe(5);
  });

  it("names a port that is taken", async () => {
    const { server } = await start({});
    await expect(start({}, { port: server.port })).rejects.toMatchObject({ reason: "PORT_IN_USE" });
  });
});

describe("a client", () => {
  it("gives up on a peer that accepts and stays silent, and reaches the server that takes its place", async () => {
    const held = [];
    const silent = createServer((socket) => held.push(socket.on("error", () => {})));
    await once(silent.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void held.map((socket) => socket.destroy()));
    const { port } = silent.address();
    const router = connect(port);
    const late = { code: "DEADLINE_EXCEEDED" };
    await expect(router.call.publish({}, { timeoutMs: 300 })).rejects.toMatchObject(late);
    await expect(all(router.call.receive({}, { timeoutMs: 300 }))).rejects.toMatchObject(late);
    silent.close();
    await start({ publish: () => ({ id: "back" }) }, { port });
    await expect.poll(async () => (await router.call.publish({}, { timeoutMs: 1000 })).id).toBe("back");
  });

  it("opens its breaker on a server that is gone, and closes it on its return", async () => {
    const { server, router } = await start({});
    await server.stop();
    for (let call = 0; call < 3; call++) await expect(router.call.publish({})).rejects.toThrow("is the site running?");
    expect(router.breaker.open).toBe(true);
    await start({}, { port: server.port });
    await expect.poll(() => router.call.publish({})).toBeDefined();
    expect(router.breaker.open).toBe(false);
  });
});
