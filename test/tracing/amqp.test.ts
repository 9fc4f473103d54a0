import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { amqp, connect } from "../../client/index.ts";
import { receive, type Site } from "../support/index.ts";
import { hasRabbit, type Rabbit, startRabbit } from "../support/rabbit.ts";
import { directHeaders, portalOpen, publish } from "../support/rabbit-adapter.ts";
import { useMesh } from "../support/use-mesh.ts";
import { inTrace, registerTracing } from "./application.ts";
import { startCollector } from "./collector.ts";

describe.skipIf(!hasRabbit)("tracing over AMQP", () => {
  let rabbit: Rabbit;
  let collector: Awaited<ReturnType<typeof startCollector>>;
  let central: Site;
  beforeAll(async () => {
    [rabbit, collector] = await Promise.all([startRabbit({ vhosts: ["vessel", "central"] }), startCollector()]);
    return () => rabbit.stop().finally(collector.close);
  });
  const mesh = useMesh();
  beforeAll(async () => {
    const site = (vhost, adapters) => ({
      adapters,
      processes: ["registry", "router"],
      settings: { otlp: collector.url, rabbitmq: [rabbit.urlOf(vhost)] },
      env: { OTEL_BSP_SCHEDULE_DELAY: "20" },
    });
    ({ central } = await mesh.pair(site("central", ["office", "archive"]), site("vessel", ["bridge"])));
  });

  it("shows one connected trace from a vessel's broker, over the link, to a handler at Central's", async () => {
    onTestFinished(registerTracing(new OTLPTraceExporter({ url: `${collector.url}/v1/traces` })));
    const bridge = connect("bridge", { transport: amqp({ url: rabbit.urlOf("vessel") }) });
    const office = connect("office", { transport: amqp({ url: rabbit.urlOf("central") }) });
    onTestFinished(() => Promise.all([bridge.drain(), office.drain()]));
    office.handle(() => {});

    const traceId = await inTrace("noon report", () => bridge.send("central/office", { fuel: 41 }));

    await expect
      .poll(() => collector.outline(traceId))
      .toEqual([
        "app: noon report",
        "  app: send central/office",
        "    app: process central/office",
        "    central: arrive",
        "    vessel:1: accept",
        "    vessel:1: cross link",
      ]);
  });

  it("follows a plain AMQP adapter's message to a gRPC consumer", async () => {
    const traceId = "a".repeat(32);
    const context = { traceparent: `00-${traceId}-b7ad6b7169203331-01`, tracestate: "acme=7" };
    await portalOpen(rabbit.urlOf("vessel"));
    const sentMs = Date.now();
    await publish(rabbit.urlOf("vessel"), "log", {
      headers: { ...directHeaders("vessel:1/bridge", "central/archive"), ...context },
    });
    expect((await receive(central, "archive"))[0].headers).toMatchObject(context);
    await expect
      .poll(() => collector.outline(traceId))
      .toEqual(["central: arrive", "central: deliver", "vessel:1: accept", "vessel:1: cross link"]);
    // A wait in a queue is timed by the site's own clock, and must land at the right time of day.
    for (const span of collector.spans.filter((each) => each.traceId === traceId)) {
      expect(Number(span.startTimeUnixNano) / 1e6, span.name).toBeGreaterThan(sentMs - 1000);
    }
  });
});
