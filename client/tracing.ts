import {
  context,
  propagation,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  type TextMapSetter,
  TraceFlags,
  trace,
} from "@opentelemetry/api";
import type { Message } from "../gen/fairlead/v1/message_pb.ts";
import { FairleadError, messageOf } from "../lib/errors.ts";
import { attributesOf, destinationOf, MESSAGE_ID, TRACER_NAME } from "../lib/tracing/attributes.ts";
import { VERSION } from "../lib/version.ts";

// The SDK uses OpenTelemetry's API alone. It does nothing until the application registers its own OpenTelemetry SDK.

/** The trace of one outgoing message. */
export interface SendTrace {
  /** Added to the message's own. */
  readonly headers: Record<string, string>;
  /** The site has stored the message; over AMQP its id is empty. */
  stored(id: string): void;
  failed(error: unknown): void;
}

/** Of what the application's propagators write, only W3C trace context travels: baggage would cost airtime. */
const W3C_ONLY: TextMapSetter<Record<string, string>> = {
  set(headers, name, value) {
    if (name === "traceparent" || name === "tracestate") headers[name] = value;
  },
};

const isTracing = (): boolean => propagation.fields().includes("traceparent");

/**
 * Called for every outgoing message in its sender's async context, before batching. `message` is shared and has no
 * body. Gives undefined when nothing is traced. A trace that is not sampled is left off the message, to save airtime.
 */
export function traceSend(message: Message, adapter: string): SendTrace | undefined {
  if (!isTracing()) return undefined;
  const active = context.active();
  const parent = trace.getSpan(active) ? active : propagation.extract(active, message.headers);
  const attributes = { ...attributesOf(message, ""), ...operation("send", adapter) };
  const span = trace
    .getTracer(TRACER_NAME, VERSION)
    .startSpan(`send ${destinationOf(message)}`, { kind: SpanKind.PRODUCER, attributes }, parent);
  if ((span.spanContext().traceFlags & TraceFlags.SAMPLED) === 0) {
    span.end();
    return undefined;
  }
  const headers: Record<string, string> = {};
  propagation.inject(trace.setSpan(parent, span), headers, W3C_ONLY);
  return {
    headers,
    stored: (id) => span.setAttributes({ [MESSAGE_ID]: id || undefined }).end(),
    failed: (error) => markFailed(span, error).end(),
  };
}

/** Wraps every call of a handler, with its reply. `message` is shared and has neither id nor body. */
export function traceHandler<T>(message: Message, id: string, adapter: string, run: () => Promise<T>): Promise<T> {
  if (!isTracing()) return run();
  // Never the active context, which is that of whatever code opened the inbox.
  const parent = propagation.extract(ROOT_CONTEXT, message.headers);
  if (trace.getSpan(parent) === undefined) return context.with(parent, run);
  const options = {
    kind: SpanKind.CONSUMER,
    attributes: { ...attributesOf(message, id), ...operation("process", adapter) },
  };
  return trace
    .getTracer(TRACER_NAME, VERSION)
    .startActiveSpan(`process ${destinationOf(message)}`, options, parent, async (span) => {
      try {
        return await run();
      } catch (error) {
        markFailed(span, error);
        throw error;
      } finally {
        span.end();
      }
    });
}

function operation(name: "send" | "process", adapter: string): Record<string, string> {
  return { "messaging.operation.name": name, "messaging.operation.type": name, "messaging.client.id": adapter };
}

function markFailed(span: Span, error: unknown): Span {
  const type = error instanceof FairleadError ? error.reason : error instanceof Error ? error.name : "_OTHER";
  return span.setAttribute("error.type", type).setStatus({ code: SpanStatusCode.ERROR, message: messageOf(error) });
}
