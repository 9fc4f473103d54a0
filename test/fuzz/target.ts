import assert from "node:assert/strict";
import { fromBinary } from "@bufbuild/protobuf";
import type fc from "fast-check";
import { MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { FairleadError } from "../../lib/errors.ts";
import { Head } from "../../lib/message/head.ts";
import { FieldReader } from "../../lib/message/wire.ts";

/** `parse` says whether the input was taken. It throws if the parser did anything but take it or refuse it cleanly. */
export interface Target<Input> {
  input: fc.Arbitrary<Input>;
  parse(input: Input): boolean | Promise<boolean>;
}

/** A clean refusal is a FairleadError of one short line. */
export function takes(parse: () => unknown): boolean {
  try {
    parse();
    return true;
  } catch (error) {
    if (!(error instanceof FairleadError)) throw error;
    assert.match(error.message, /^[^\r\n]{1,2000}$/);
    return false;
  }
}

/** What the Router stores of a head must mean the same to every protobuf library, and hide no id or body. */
export function assertCanonical(head: Head): void {
  for (const field = new FieldReader(head.bytes); field.next(); ) assert.ok(field.number > 4);
  assert.deepEqual(Head.of(fromBinary(MessageSchema, head.bytes)).bytes, head.bytes);
}
