import { create } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, it } from "vitest";
import { FailureFilterSchema } from "../../../gen/fairlead/v1/feedback_pb.ts";
import { MessageSchema } from "../../../gen/fairlead/v1/message_pb.ts";
import { FairleadError } from "../../../lib/errors.ts";
import { encode } from "../../../lib/grpc/codec.ts";
import { shapeOf } from "./contract-shapes.ts";

const MESSAGE = shapeOf(MessageSchema);
const jsonOf = (fields) => JSON.parse(JSON.stringify(MESSAGE.write(create(MessageSchema, fields))));

it("carries any body, header and number through JSON unchanged", () => {
  const text = fc.string({ unit: "binary" });
  const kind = fc.oneof(
    fc.record({ case: fc.constant("integer"), value: fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n) }),
    fc.record({ case: fc.constant("real"), value: fc.double().filter((real) => !Object.is(real, -0)) }),
    fc.record({ case: fc.constant("binary"), value: fc.uint8Array() }),
    fc.record({ case: fc.constant("flag"), value: fc.boolean() }),
  );
  const messages = fc.record({
    body: fc.oneof(
      fc.uint8Array(),
      text.map((each) => Buffer.from(`\uFEFF${each}`)),
    ),
    seq: fc.option(fc.bigInt(0n, 2n ** 64n - 1n), { nil: undefined }),
    priority: fc.integer({ min: 0, max: 3 }),
    headers: fc.dictionary(fc.stringMatching(/^[a-z]\w*$/), text),
    amqp: fc.record({ headers: fc.record({ a: fc.record({ kind }) }) }),
  });
  const holds = (fields) => {
    expect(encode(MessageSchema, MESSAGE.read(jsonOf(fields), ""))).toEqual(encode(MessageSchema, fields));
  };
  fc.assert(fc.property(messages, holds), { seed: 1, numRuns: 300 });
});

it("writes a message without what is empty", () => {
  expect(jsonOf({ body: Buffer.from("hé\n"), ttlMs: 0n, scope: 5 })).toEqual({
    text: "hé\n",
    ttlMs: 0,
    scope: "IN_STREAM",
  });
});

it.each([
  [{ base64: "not base64!" }, /^base64: this is not base64/],
  [{ text: "\ud800" }, /^text: holds half a surrogate pair/],
  [{ text: { a: 1 } }, /^text: an object is not text/],
  [{ target: "central/reports" }, /^target: "central\/reports" is not an object; in it you may give site, adapter/],
  [{ seq: 2 ** 60 }, /^seq: .*put its digits in quotes/],
  [{ ttlMs: 1.5 }, /^ttlMs: 1.5 is not a whole number/],
  [{ ttlMs: 1, ttl_ms: 2 }, /^ttlMs: given twice/],
  [{ capabilities: { required: "a" } }, /^capabilities.required: "a" is not a list/],
  [{ amqp: { headers: { a: { text: "a", flag: true } } } }, /^amqp.headers.a.flag: a value has one type/],
])("refuses %j", (json, problem) => {
  expect(() => MESSAGE.read(json, "")).toThrow(problem);
});

it.each(["2026-02-31T00:00:00Z", "2026-13-01T00:00:00Z", "2026-01-01T00:00:00", "01/02/2026"])(
  "refuses the time %s",
  (since) => {
    expect(() => shapeOf(FailureFilterSchema).read({ since }, "")).toThrow(/is not a time/);
  },
);

it("refuses values nested without end", () => {
  const nested = JSON.parse(`${'{"list":{"values":['.repeat(20_000)}${"]}}".repeat(20_000)}`);
  expect(() => MESSAGE.read({ amqp: { headers: { a: nested } } }, "")).toThrow(/nested too deeply/);
});

it("reads any JSON as a message that encodes, or refuses it by a field", () => {
  const keys = fc.constantFrom(...MESSAGE.fields.map(({ name }) => name));
  const holds = (json) => {
    try {
      encode(MessageSchema, MESSAGE.read(json, ""));
    } catch (error) {
      expect(error).toBeInstanceOf(FairleadError);
      expect(error.field).toBeDefined();
    }
  };
  fc.assert(fc.property(fc.dictionary(keys, fc.jsonValue(), { maxKeys: 2 }), holds), { seed: 1, numRuns: 1000 });
});
