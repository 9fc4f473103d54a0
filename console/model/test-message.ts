import { create } from "@bufbuild/protobuf";
import { Area, type Message, MessageSchema, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import type { AddressParts } from "../../lib/address.ts";
import { parseDuration } from "../../lib/units.ts";

/** The form on the Send page, but for its body. */
export interface TestMessage {
  broadcast: boolean;
  from: string;
  target: AddressParts;
  topic: string;
  vessel: Area;
  central: Area;
  cloud: Area;
  tenant: string;
  priority: Priority;
  ttl: string;
  correlationId: string;
  requestFeedback: boolean;
}

export const BLANK: TestMessage = {
  broadcast: false,
  from: "",
  target: { site: "", adapter: "" },
  topic: "",
  vessel: Area.NONE,
  central: Area.LOCAL,
  cloud: Area.NONE,
  tenant: "",
  priority: Priority.NORMAL,
  ttl: "",
  correlationId: "",
  requestFeedback: false,
};

export function isAddressed({ broadcast, topic, target }: TestMessage): boolean {
  return (broadcast ? [topic] : [target.site, target.adapter]).every((text) => text.trim() !== "");
}

export function messageFrom(form: TestMessage, body = ""): Message {
  const { target, vessel, central, cloud, priority, correlationId, requestFeedback } = form;
  return create(MessageSchema, {
    source: { adapter: form.from },
    ...(form.broadcast
      ? { broadcast: { topic: form.topic.trim(), vessel, central, cloud } }
      : { target: { site: target.site.trim(), adapter: target.adapter.trim() }, requestFeedback }),
    tenant: form.tenant.trim(),
    priority,
    correlationId,
    ttlMs: form.ttl.trim() === "" ? undefined : BigInt(parseDuration(form.ttl, "Time to live")),
    body: new TextEncoder().encode(body),
  });
}
