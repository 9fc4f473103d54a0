import type { Attributes } from "@opentelemetry/api";
import type { Message } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../address.ts";

/** The instrumentation scope of every span that Fairlead makes. */
export const TRACER_NAME = "fairlead";

export const MESSAGE_ID = "messaging.message.id";

/** A direct message's target, or a broadcast's topic. */
export function destinationOf(message: Message): string {
  return message.broadcast?.topic ?? formatAddress(message.target);
}

/** Describes a message by OpenTelemetry's conventions for messaging. Its body and headers are never included. */
export function attributesOf(message: Message, id: string): Attributes {
  return {
    "messaging.system": "fairlead",
    "messaging.destination.name": destinationOf(message),
    [MESSAGE_ID]: id || undefined,
    "messaging.message.conversation_id": message.correlationId || undefined,
    "fairlead.message_id": message.messageId || undefined,
    "fairlead.source": message.source?.site ? formatAddress(message.source) : undefined,
    "fairlead.tenant": message.tenant || undefined,
  };
}
