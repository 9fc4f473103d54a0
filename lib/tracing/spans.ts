import {
  type Attributes,
  defaultTextMapGetter,
  ROOT_CONTEXT,
  SpanStatusCode,
  type Tracer,
  trace,
} from "@opentelemetry/api";
import { ExportResultCode, W3CTraceContextPropagator } from "@opentelemetry/core";
import { OTLPTraceExporter } from "@opentelemetry/exporter-trace-otlp-http";
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from "@opentelemetry/resources";
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from "@opentelemetry/sdk-trace-base";
import type { Message } from "../../gen/fairlead/v1/message_pb.ts";
import { sleep, systemClock } from "../clock.ts";
import { messageOf } from "../errors.ts";
import type { Log } from "../log.ts";
import type { ProcessContext } from "../process/run.ts";
import { VERSION } from "../version.ts";
import { attributesOf, TRACER_NAME } from "./attributes.ts";

/** Stopping waits this long for the last spans. */
const FLUSH_MS = 2000;

/** One step of a message's way, which has just ended. */
export interface Step {
  name: string;
  tookMs?: number;
  attributes?: Attributes;
  /** Why the step failed. */
  error?: string;
}

/**
 * Sends spans to the collector that `--otlp` names. Import this file only then: it loads the OpenTelemetry SDK.
 * The spans wait in a bounded queue, so a collector that is slow or gone costs spans and never messages.
 */
export class Spans {
  readonly #propagator = new W3CTraceContextPropagator();
  readonly #provider: BasicTracerProvider;
  readonly #tracer: Tracer;

  constructor({ name, settings, log }: Pick<ProcessContext, "name" | "settings" | "log">) {
    const own = { "service.name": `fairlead-${name}`, "service.version": VERSION, "fairlead.site": settings.site };
    this.#provider = new BasicTracerProvider({
      resource: defaultResource()
        .merge(resourceFromAttributes(own))
        .merge(detectResources({ detectors: [envDetector] })),
      spanProcessors: [new BatchSpanProcessor(exporterFor(settings.otlp, log))],
    });
    this.#tracer = this.#provider.getTracer(TRACER_NAME, VERSION);
  }

  /**
   * Adds a step to the message's trace, if it has one. Every step is a child of the sender's span: no site rewrites
   * `traceparent`, so the trace stays whole even where a site on the way sends no spans.
   */
  record(message: Message, id: string, { name, tookMs = 0, attributes, error }: Step): void {
    const parent = this.#propagator.extract(ROOT_CONTEXT, message.headers, defaultTextMapGetter);
    if (trace.getSpanContext(parent) === undefined) return;
    const endMs = systemClock.wall();
    const options = {
      startTime: new Date(endMs - tookMs),
      attributes: { ...attributesOf(message, id), ...attributes },
    };
    const span = this.#tracer.startSpan(name, options, parent);
    if (error !== undefined) span.setStatus({ code: SpanStatusCode.ERROR, message: error });
    span.end(new Date(endMs));
  }

  async close(): Promise<void> {
    const flushed = new AbortController();
    // A failure to send has been logged already.
    const done = (): void => flushed.abort();
    this.#provider.shutdown().then(done, done);
    await sleep(FLUSH_MS, flushed.signal);
  }
}

/** A collector's base address gets OTLP's standard path. An address that already ends in it is left as it is. */
function tracesUrl(collector: string): URL {
  const url = new URL(collector);
  url.pathname = url.pathname.replace(/(\/v1\/traces)?\/*$/, "/v1/traces");
  return url;
}

/** Logs once when the collector stops taking spans, and once when it takes them again. */
function exporterFor(collector: string, log: Log): SpanExporter {
  const url = tracesUrl(collector);
  const exporter = new OTLPTraceExporter({ url: url.href });
  let failing = false;
  return {
    export: (spans, done) =>
      exporter.export(spans, (result) => {
        const failed = result.code !== ExportResultCode.SUCCESS;
        if (failed && !failing) {
          log.warn(
            `spans are being dropped: cannot send them to ${url.host} (${messageOf(result.error)}); check --otlp`,
          );
        }
        if (failing && !failed) log.info(`spans reach ${url.host} again`);
        failing = failed;
        done(result);
      }),
    shutdown: () => exporter.shutdown(),
  };
}
