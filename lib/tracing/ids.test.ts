import { create } from "@bufbuild/protobuf";
import { expect, it } from "vitest";
import { MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { logIdsOf, traceIdOf } from "./ids.ts";

const TRACE = "0af7651916cd43dd8448eb211c80319c";
const SPAN = "b7ad6b7169203331";
const carrying = (traceparent) => create(MessageSchema, { headers: { traceparent }, correlationId: "voyage-4" });

it.each([`00-${TRACE}-${SPAN}-01`, `00-${TRACE}-${SPAN}-00`, `01-${TRACE}-${SPAN}-01-more`])("reads %s", (text) => {
  expect(traceIdOf(carrying(text))).toBe(TRACE);
});

it.each(["", "hello", `ff-${TRACE}-${SPAN}-01`, `00-${"0".repeat(32)}-${SPAN}-01`, `00-${TRACE}-${"0".repeat(16)}-01`])(
  "finds no trace in %j",
  (text) => expect(traceIdOf(carrying(text))).toBeUndefined(),
);

it("gives a log line the ids that the message has", () => {
  const line = JSON.stringify(logIdsOf(carrying(`00-${TRACE}-${SPAN}-01`), "abc-1"));
  expect(JSON.parse(line)).toEqual({ id: "abc-1", correlationId: "voyage-4", traceId: TRACE });
});
