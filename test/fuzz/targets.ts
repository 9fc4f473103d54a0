import assert from "node:assert/strict";
import { create, fromBinary, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress, parseAddress } from "../../lib/address.ts";
import { Header } from "../../lib/amqp/names.ts";
import { readAmqp } from "../../lib/amqp/read.ts";
import { writeAmqp } from "../../lib/amqp/write.ts";
import { decode } from "../../lib/grpc/codec.ts";
import { checkForm } from "../../lib/message/check.ts";
import { splitMessage } from "../../lib/message/encoding.ts";
import { Head, HeadCache } from "../../lib/message/head.ts";
import { fileNameFor } from "../../services/registry/files.ts";
import { KINDS } from "../../services/registry/kinds.ts";
import { fileText, readRegistration } from "../../services/registry/reading.ts";
import { hostileText, mutated } from "./arbitraries.ts";
import * as frames from "./frames.ts";
import { assertCanonical, type Target, takes } from "./target.ts";

const addresses: Target<string> = {
  input: fc.oneof(
    hostileText,
    mutated(fc.constantFrom("vessel:9074729/a.b", "cloud/acme:App").map((text) => Buffer.from(text))).map(String),
  ),
  parse: (text) => takes(() => assert.equal(formatAddress(parseAddress(text, "to")), text)),
};

const RULES = { tier: "cloud", maxTopic: 255, maxFile: 1e6 } as const;
const FILES = [
  {
    Name: "fleet.reports",
    Ver: "1",
    Direct: { Enable: true, EnableFeedback: "True" },
    Broadcast: { Enable: true, Topics: ["a.*", "#"] },
    Limits: { MessagesPerSecond: 1.5, MaxDepth: 10 },
    Tenants: ["acme"],
  },
  { Imo: 9074729, Name: "Northern Star", Link: { DailyBudgetBytes: 1000 } },
  { Id: "acme", Name: "Acme" },
];

const registration: Target<[number, Buffer]> = {
  input: fc.nat(FILES.length - 1).chain((index) => {
    const good = FILES[index];
    const changes = fc.dictionary(fc.constantFrom(...Object.keys(good)), fc.oneof(hostileText, fc.jsonValue()), {
      maxKeys: 1,
    });
    const file = fc
      .tuple(changes, fc.constantFrom("utf8", "utf16le", "latin1"))
      .map(([changed, encoding]) =>
        Buffer.from(`// a note\r\n${JSON.stringify({ ...good, ...changed }, null, 1)}`, encoding),
      );
    return fc.tuple(fc.constant(index), mutated(file));
  }),
  parse([index, bytes]) {
    const kind = KINDS[index];
    const { version, faults } = readRegistration(kind, bytes, RULES);
    assert.ok(version !== undefined || faults.length > 0);
    for (const { message, mend } of faults) assert.match(message + mend, /^[^\r\n]{1,4000}$/);
    if (version === undefined) return false;
    assert.match(fileNameFor(version.id, []), /^(?!(con|nul|prn|aux)\.)[a-z0-9][a-z0-9._-]{0,200}\.json$/);
    const again = readRegistration(kind, Buffer.from(fileText(kind, version.config)), { ...RULES, maxFile: 1e8 });
    assert.equal(again.version?.etag, version.etag);
    return true;
  },
};

/** Any value as amqplib decodes it. */
const { value: fieldValue } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.oneof(hostileText, fc.double(), fc.maxSafeInteger(), fc.boolean(), fc.constant(null)),
    fc.constantFrom("vessel", "ABS-CLOUD", "BROADCAST", "wide", "TRUE", "high", "BAD_APP"),
    fc.uint8Array().map((bytes) => Buffer.from(bytes)),
    fc.bigInt(0n, 2n ** 64n - 1n).map((seconds) => ({ "!": "timestamp", value: Number(seconds) })),
    fc.record({ places: fc.nat(255), digits: fc.nat(2 ** 32 - 1) }).map((value) => ({ "!": "decimal", value })),
    fc.array(tie("value"), { maxLength: 3 }),
    fc
      .dictionary(hostileText, tie("value"), { maxKeys: 3 })
      .map((value) => ("!" in value ? { "!": "table", value } : value)),
  ),
}));
const DIRECT = { [Header.sourceAdapter]: "a", [Header.targetType]: "central", [Header.targetAdapter]: "b" };

const amqpHeaders: Target<{ headers: object }> = {
  input: fc.record(
    {
      headers: fc.dictionary(fc.oneof(fc.constantFrom(...Object.values(Header)), hostileText), fieldValue, {
        maxKeys: 4,
      }),
      expiration: fc.oneof(hostileText, fc.bigInt().map(String)),
      priority: fc.nat(255),
      timestamp: fc.maxSafeNat(),
      correlationId: hostileText,
      replyTo: hostileText,
    },
    { requiredKeys: ["headers"] },
  ),
  parse(properties) {
    const { message, problem } = readAmqp({ ...properties, headers: { ...DIRECT, ...properties.headers } });
    // Even a malformed message is stored, for the ledger.
    const stored = fromBinary(MessageSchema, toBinary(MessageSchema, message));
    return problem === "" && takes(() => checkForm(stored, RULES)) && takes(() => writeAmqp(stored));
  },
};

const MESSAGE = create(MessageSchema, {
  id: "x-1",
  body: Buffer.from("hello"),
  ttlMs: 5000n,
  delayMs: 7n,
  source: { adapter: "a" },
  target: { site: "central", adapter: "b" },
  headers: { k: "v" },
});

const publishes: Target<Buffer> = {
  input: mutated(fc.constant(toBinary(MessageSchema, MESSAGE))),
  parse: (bytes) =>
    takes(() => {
      const message = decode(MessageSchema, splitMessage(bytes, 0, bytes.length, new HeadCache()).head.bytes);
      checkForm(message, RULES);
      assertCanonical(Head.of(message));
    }),
};

export const TARGETS = { addresses, registration, amqpHeaders, publishes, ...frames };
