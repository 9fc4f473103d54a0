import { create } from "@bufbuild/protobuf";
import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import { Cause, type Message, MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { isSite, SYSTEM_ADAPTER } from "../address.ts";

/** The notice that a failure owes its sender, if any: only for a direct message that asked, never for a notice. */
export function noticeFor({ message, cause, detail, site }: Failure): Message | undefined {
  if (message === undefined || !message.requestFeedback) return undefined;
  const { source, broadcast, notice } = message;
  if (broadcast !== undefined || notice !== undefined || !source?.adapter || !isSite(source.site)) return undefined;
  return create(MessageSchema, {
    source: { site, adapter: SYSTEM_ADAPTER },
    target: source,
    tenant: message.tenant,
    correlationId: message.correlationId,
    headers: message.headers.traceparent === undefined ? {} : { traceparent: message.headers.traceparent },
    notice: {
      cause,
      detail,
      site,
      originalId: message.id,
      originalMessageId: message.messageId,
      originalTarget: message.target,
    },
  });
}

/** A cause as people read it, such as `BAD_APP`. One from a newer peer is `UNKNOWN`. */
export function causeName(cause: Cause): string {
  return (cause !== Cause.UNSPECIFIED && Cause[cause]) || "UNKNOWN";
}
