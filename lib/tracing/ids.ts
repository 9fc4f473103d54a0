import type { Message } from "../../gen/fairlead/v1/message_pb.ts";

// This file loads nothing of OpenTelemetry, so that logs name a trace whether or not spans are sent.

const TRACEPARENT = /^(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(?:-|$)/;

/** The W3C trace that a message belongs to, if it carries a well-formed `traceparent`. */
export function traceIdOf(message: Message | undefined): string | undefined {
  const traceparent = message?.headers.traceparent;
  return traceparent === undefined ? undefined : TRACEPARENT.exec(traceparent)?.[1];
}

export interface LogIds {
  id?: string;
  messageId?: string;
  correlationId?: string;
  traceId?: string;
}

/** What every log line about a message carries. An id that the message lacks is left out of the line. */
export function logIdsOf(message: Message | undefined, id = message?.id): LogIds {
  return {
    id: id || undefined,
    messageId: message?.messageId || undefined,
    correlationId: message?.correlationId || undefined,
    traceId: traceIdOf(message),
  };
}
