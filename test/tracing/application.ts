import { context, propagation, trace } from "@opentelemetry/api";
import { AsyncLocalStorageContextManager } from "@opentelemetry/context-async-hooks";
import { CompositePropagator, W3CBaggagePropagator, W3CTraceContextPropagator } from "@opentelemetry/core";
import { BasicTracerProvider, SimpleSpanProcessor, type SpanExporter } from "@opentelemetry/sdk-trace-base";

/** Sets up OpenTelemetry in this process, as an application does. It gives a function that undoes that. */
export function registerTracing(exporter: SpanExporter): () => Promise<void> {
  const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
  trace.setGlobalTracerProvider(provider);
  context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
  propagation.setGlobalPropagator(
    new CompositePropagator({ propagators: [new W3CTraceContextPropagator(), new W3CBaggagePropagator()] }),
  );
  return () => {
    for (const api of [trace, context, propagation]) api.disable();
    return provider.shutdown();
  };
}

/** Runs `work` in a new trace, and gives the trace's id. */
export function inTrace(name: string, work: () => Promise<unknown>): Promise<string> {
  return trace.getTracer("test").startActiveSpan(name, { root: true }, async (span) => {
    await work().finally(() => span.end());
    return span.spanContext().traceId;
  });
}
