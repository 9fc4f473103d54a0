import { context, propagation, SpanStatusCode, trace } from "@opentelemetry/api";
import { InMemorySpanExporter } from "@opentelemetry/sdk-trace-base";
import { expect, it, onTestFinished } from "vitest";
import { connect, MemoryMesh } from "../../client/index.ts";
import { inTrace, registerTracing } from "./application.ts";

const TRACE = "0af7651916cd43dd8448eb211c80319c";

function setUp({ traced }) {
  const exporter = new InMemorySpanExporter();
  const unregister = traced ? registerTracing(exporter) : undefined;
  const mesh = new MemoryMesh({ central: ["sender", "worker"] });
  const errors = [];
  const [sender, worker] = ["sender", "worker"].map((name) =>
    connect(name, { transport: mesh.at("central"), onError: (error) => errors.push(error.message) }),
  );
  onTestFinished(async () => {
    await Promise.all([sender.close(), worker.close()]);
    await unregister?.();
  });
  return { sender, worker, errors, spans: () => exporter.getFinishedSpans() };
}

it("adds nothing to a message until the application sets up OpenTelemetry", async () => {
  const { sender, worker } = setUp({ traced: false });
  worker.handle(({ headers }) => headers);
  expect(await sender.request("central/worker", 1)).toEqual({});
});

it("carries trace context and leaves baggage behind", async () => {
  const { sender, worker } = setUp({ traced: true });
  worker.handle(({ headers }) => headers);
  const laden = propagation.setBaggage(context.active(), propagation.createBaggage({ user: { value: "x" } }));
  const headers = await context.with(laden, () => sender.request("central/worker", 1));
  expect(headers).toEqual({ traceparent: expect.stringMatching(/^00-\w{32}-\w{16}-01$/) });
});

it("leaves a trace that is not sampled off the message, and keeps its handler out of other traces", async () => {
  const { sender, worker, spans } = setUp({ traced: true });
  await inTrace("start-up", async () => worker.handle(({ headers }) => [headers, trace.getActiveSpan() !== undefined]));
  const unsampled = trace.setSpanContext(context.active(), { traceId: TRACE, spanId: "1".repeat(16), traceFlags: 0 });
  expect(await context.with(unsampled, () => sender.request("central/worker", 1))).toEqual([{}, false]);
  expect(spans().filter(({ name }) => name.startsWith("process"))).toEqual([]);
});

it("continues a trace that the sender gives as a header, and names it when the handler fails", async () => {
  const { sender, worker, spans, errors } = setUp({ traced: true });
  worker.handle(() => Promise.reject(new RangeError("no such tank")));
  const headers = { traceparent: `00-${TRACE}-b7ad6b7169203331-01` };
  const { id } = await sender.send("central/worker", 1, { headers, correlationId: "voyage-4" });
  await expect
    .poll(() => errors[0])
    .toContain(`${id} from central/sender (attempt 1, correlation voyage-4, trace ${TRACE})`);
  const [sent, handled] = ["send", "process"].map((verb) =>
    spans().find(({ name }) => name === `${verb} central/worker`),
  );
  expect(handled.parentSpanContext).toMatchObject({ traceId: TRACE, spanId: sent.spanContext().spanId });
  expect(handled.status).toEqual({ code: SpanStatusCode.ERROR, message: "no such tank" });
  expect(handled.attributes).toMatchObject({ "messaging.message.id": id, "error.type": "RangeError" });
});
