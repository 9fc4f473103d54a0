import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { amqp, connect } from "../../client/index.ts";
import { needs } from "../support/index.ts";
import { type Rabbit, startRabbit } from "../support/rabbit.ts";
import { useMesh } from "../support/use-mesh.ts";
import { inTrace, registerTracing } from "./application.ts";
import { startCollector } from "./collector.ts";

describe.skipIf(!needs("rabbitmq-server", "apt-get install rabbitmq-server"))("tracing over AMQP", () => {
  let rabbit: Rabbit;
  beforeAll(async () => {
    rabbit = await startRabbit({ vhosts: ["vessel", "central"] });
  });
  afterAll(() => rabbit?.stop());
  const mesh = useMesh();

  it("shows one connected trace from a vessel's broker, over the link, to a handler at Central's", async () => {
    const collector = await startCollector();
    const unregister = registerTracing(new OTLPTraceExporter({ url: `${collector.url}/v1/traces` }));
    onTestFinished(() => unregister().finally(collector.close));
    const site = (vhost, adapter) => ({
      adapters: [adapter],
      processes: ["registry", "router"],
      settings: { otlp: collector.url, rabbitmq: [rabbit.urlOf(vhost)] },
      env: { OTEL_BSP_SCHEDULE_DELAY: "20" },
    });
    await mesh.pair(site("central", "office"), site("vessel", "bridge"));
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
});
