import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { connect, grpc } from "../../client/index.ts";
import { receive, type Site, send } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { inTrace, registerTracing } from "./application.ts";
import { startCollector } from "./collector.ts";

const collector = await startCollector();
const unregister = registerTracing(new OTLPTraceExporter({ url: `${collector.url}/v1/traces` }));
const mesh = useMesh();
let central: Site;
let vessel: Site;

beforeAll(async () => {
  const traced = { settings: { otlp: collector.url, logLevel: "debug" }, env: { OTEL_BSP_SCHEDULE_DELAY: "20" } };
  ({ central, vessel } = await mesh.pair({ adapters: ["office"], ...traced }, { adapters: ["bridge"], ...traced }));
});
afterAll(() => unregister().finally(collector.close));

const traceOf = (digit) => {
  const traceId = digit.repeat(32);
  return { traceId, headers: { traceparent: `00-${traceId}-b7ad6b7169203331-01`, tracestate: "acme=7" } };
};

it("shows one connected trace from a vessel's sender to Central's handler", async () => {
  const bridge = connect("bridge", { transport: grpc({ at: vessel.address() }) });
  const office = connect("office", { transport: grpc({ at: central.address() }) });
  onTestFinished(() => Promise.all([bridge.drain(), office.drain()]));
  office.handle(() => {});
  let id = "";
  const traceId = await inTrace(
    "noon report",
    async () => ({ id } = await bridge.send("central/office", { fuel: 41 })),
  );

  await expect
    .poll(() => collector.outline(traceId))
    .toEqual([
      "app: noon report",
      "  app: send central/office",
      "    app: process central/office",
      "    central: arrive",
      "    central: deliver",
      "    vessel:1: accept",
      "    vessel:1: cross link",
    ]);
  const steps = collector.spans.filter((span) => span.traceId === traceId && span.parentSpanId);
  expect(steps.map(({ attributes }) => attributes["messaging.message.id"])).toEqual(Array(6).fill(id));
});

it("carries a plain gRPC client's context unchanged, and makes no span for a message without one", async () => {
  const { traceId, headers } = traceOf("a");
  const untraced = await send(vessel, "bridge", "central/office", "plain");
  const garbled = await send(vessel, "bridge", "central/office", "odd", { headers: { traceparent: "00-nonsense" } });
  await send(vessel, "bridge", "central/office", "traced", { headers });
  const messages = await receive(central, "office", 3);
  expect(messages.map((message) => message.headers)).toEqual([{}, { traceparent: "00-nonsense" }, headers]);
  await expect.poll(() => collector.outline(traceId)).toHaveLength(4);
  const ids = collector.spans.map(({ attributes }) => attributes["messaging.message.id"]);
  expect(ids.filter((id) => id === untraced || id === garbled)).toEqual([]);
});

it("marks a failure in the trace, follows its notice back, and logs its ids", async () => {
  const { traceId, headers } = traceOf("b");
  const fields = { headers, requestFeedback: true, messageId: "report-7", correlationId: "voyage-4" };
  const id = await send(vessel, "bridge", "central/nobody", "lost", fields);
  await receive(vessel, "bridge", 1, { inbox: "feedback" });
  await expect
    .poll(() => collector.outline(traceId))
    .toEqual(expect.arrayContaining(["central: fail", "vessel:1: deliver"]));
  expect(collector.spans.find(({ name }) => name === "fail")).toMatchObject({
    status: { code: 2, message: expect.stringContaining("nobody") },
    attributes: { "error.type": "BAD_APP", "messaging.message.id": id },
  });
  const ids = { id, messageId: "report-7", correlationId: "voyage-4", traceId };
  expect(await central.logged(`${id} failed as BAD_APP`)).toMatchObject(ids);

  await central.feedback.call.replayFailures({
    filter: { message: id },
    target: { site: "central", adapter: "office" },
  });
  await receive(central, "office");
  await expect.poll(() => collector.outline(traceId)).toContain("central: deliver");
});

it("logs each step with the message's ids at debug level", async () => {
  const { traceId, headers } = traceOf("f");
  const id = await send(vessel, "bridge", "central/office", "x", { headers, correlationId: "voyage-5" });
  await receive(central, "office");
  const steps = (site) =>
    site.logs.filter((line) => line.id === id && line.correlationId === "voyage-5" && line.traceId === traceId);
  await expect
    .poll(() => [vessel, central].flatMap(steps).map(({ msg }) => msg.replace(`${id} `, "")))
    .toEqual([
      "is accepted",
      "has crossed the link to central",
      "has arrived from vessel:1",
      "is delivered from the direct inbox of office",
    ]);
});

it("delivers while the collector refuses, and says so once", async () => {
  collector.refusing = true;
  for (const digit of ["c", "d"]) {
    await send(central, "office", "central/office", digit, { headers: traceOf(digit).headers });
    await receive(central, "office");
    await central.logged("spans are being dropped");
  }
  collector.refusing = false;
  await send(central, "office", "central/office", "e", { headers: traceOf("e").headers });
  await central.logged(/spans reach .* again/);
  expect(central.logs.filter(({ msg }) => msg.includes("spans are being dropped"))).toHaveLength(1);
});

it("loads nothing of OpenTelemetry without --otlp", async () => {
  const probe = `process.on("exit", () => {
    const loaded = Object.keys(require.cache).filter((path) => path.includes("@opentelemetry")).length;
    require("node:fs").writeSync(2, JSON.stringify({ msg: "modules", loaded }) + "\\n");
  });`;
  const loadedWith = async (settings) => {
    const site = await mesh.prepare("central", { processes: ["router"], settings });
    site.env.NODE_OPTIONS = `--require ${JSON.stringify(site.write("probe.cjs", probe))}`;
    await site.start();
    await site.stop();
    return (await site.logged(/^modules$/)).loaded;
  };
  const [without, withOtlp] = await Promise.all([loadedWith({}), loadedWith({ otlp: collector.url })]);
  expect(without).toBe(0);
  expect(withOtlp).toBeGreaterThan(0);
});
