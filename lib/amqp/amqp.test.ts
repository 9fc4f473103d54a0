import { create } from "@bufbuild/protobuf";
import { describe, expect, it } from "vitest";
import { Area, Cause, MessageSchema, Priority, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { isOwnedHeader } from "../message/check.ts";
import { Header, inboxName, inboxOfName } from "./names.ts";
import { readAmqp } from "./read.ts";
import { writeAmqp } from "./write.ts";

const direct = { "x.abs.site.trg.type": "central", "x.abs.app.trg.name": "reports", "x.abs.app.src.name": "gps" };
const read = (headers, properties = {}) => readAmqp({ ...properties, headers: { ...direct, ...headers } });

describe("the AMQP form", () => {
  it("owns every header that stands for a field", () => {
    expect(Object.values(Header).filter((name) => !isOwnedHeader(name))).toEqual([]);
  });

  it("names inboxes as Drex does", () => {
    expect(inboxName("direct/a.b")).toBe("q.cc.drex.inbox.direct.adapter.a.b");
    expect(inboxOfName("q.cc.drex.inbox.feedback.adapter.ns:App")).toBe("feedback/ns:App");
  });

  it.each([
    {
      id: "0123456789-7",
      source: { site: "vessel:9/3", adapter: "gps" },
      target: { site: "cloud", adapter: "ns:App" },
      scope: Scope.IN_STREAM,
      priority: Priority.HIGH,
      requestFeedback: true,
      seq: 2n ** 64n - 1n,
      ttlMs: 0n,
      delayMs: 5n,
      tenant: "t",
      messageId: "m",
      correlationId: "c",
      contentType: "text/plain",
      idempotencyKey: "i",
      replaceKey: "r",
      orderKey: "o",
      instance: "n",
      possibleRepeat: true,
      capabilities: { required: ["a,b"], optional: ["c"] },
      headers: { "x.abs.unknown": "kept" },
    },
    {
      source: { site: "central", adapter: "" },
      scope: Scope.BROADCAST,
      priority: Priority.LOW,
      broadcast: { topic: "a.B", vessel: Area.WIDE, central: Area.NONE, cloud: Area.LOCAL },
    },
    {
      target: { site: "central", adapter: "a" },
      notice: {
        cause: Cause.BAD_APP,
        detail: "d",
        site: "vessel:1",
        originalId: "x-1",
        originalTarget: { site: "vessel:1", adapter: "b" },
      },
    },
  ])("reads back what it writes", (fields) => {
    const message = create(MessageSchema, fields);
    expect(readAmqp(writeAmqp(message), message.body)).toEqual({ message, problem: "" });
  });

  it.each([
    [{ "x.abs.site.trg.type": "VESSEL", "x.abs.site.trg.id": 9304249 }, { target: { site: "vessel:9304249" } }],
    [{ "x.abs.site.trg.type": Buffer.from("ABS_CLOUD"), "x.abs.site.trg.id": null }, { target: { site: "cloud" } }],
    [{ "x.abs.site.trg.type": "Cloud", "x.abs.app.trg.name": "Reports" }, { target: { adapter: "reports" } }],
    [{ "X.ABS.Scope": "outStream" }, { scope: Scope.OUT_STREAM }],
    [{ "x.abs.feedback.request": true }, { requestFeedback: true }],
    [{ "x.abs.feedback.request": 1 }, { requestFeedback: true }],
    [{ "x.abs.feedback.request": Buffer.from("false") }, { requestFeedback: false }],
    [
      { "x-delay": "1500", "x.abs.seq": Buffer.from("0") },
      { delayMs: 1500n, seq: 0n },
    ],
    [{ "x.fairlead.capabilities": "a, b" }, { capabilities: { required: ["a", "b"] } }],
    [{ "x.abs.site.src.type": "submarine" }, { source: { adapter: "gps" } }],
  ])("reads %j", (headers, expected) => {
    expect(read(headers)).toMatchObject({ message: expected, problem: "" });
  });

  it.each([
    [{ "x.abs.site.trg.type": "moon" }, 'x.abs.site.trg.type: "moon" is not known'],
    [{ "x.abs.site.trg.type": "vessel" }, "x.abs.site.trg.id: missing"],
    [{ "x.abs.app.trg.name": ["a"] }, "x.abs.app.trg.name: this is not text"],
    [{ "x-delay": -1 }, "x-delay"],
    [{ "x.abs.scope": "BROADCAST" }, "x.abs.topic: missing"],
    [{ deep: Array.from({ length: 40 }).reduce((inner) => [inner], 1) }, "nested more than 30 deep"],
  ])("names what is wrong with %j", (headers, problem) => {
    expect(read(headers).problem).toContain(problem);
  });

  it("keeps the sender's priority, and counts five or more as high", () => {
    for (const priority of [0, 4, 5, 9, 255]) {
      const { message } = read({}, { priority });
      expect(message.priority === Priority.HIGH).toBe(priority >= 5);
      expect(writeAmqp(message).priority).toBe(priority);
    }
  });

  it("moves what RabbitMQ would act on", () => {
    const written = writeAmqp(read({ CC: ["q"], BCC: "x", "x-death": [] }, { userId: "ann" }).message);
    expect(written.userId).toBeUndefined();
    expect(written.headers).toEqual({
      ...direct,
      "x.fairlead.cc": ["q"],
      "x.fairlead.bcc": "x",
      "x.fairlead.user-id": "ann",
    });
  });
});
