import assert from "node:assert/strict";
import { brotliCompressSync, constants } from "node:zlib";
import { create, toBinary } from "@bufbuild/protobuf";
import fc from "fast-check";
import { MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { HelloSchema } from "../../gen/fairlead/v1/sync_pb.ts";
import { FairleadError } from "../../lib/errors.ts";
import { decode } from "../../lib/grpc/codec.ts";
import { Head, HeadCache } from "../../lib/message/head.ts";
import { idOf, parseId, Rank, siteTag } from "../../lib/message/parcel.ts";
import { readSettings } from "../../lib/settings.ts";
import { MIB } from "../../lib/units.ts";
import { BrotliCodec } from "../../services/router/link/brotli.ts";
import { peerOfHello } from "../../services/router/link/greeting.ts";
import { wantedBy } from "../../services/router/link/interest.ts";
import { decodePayload, encodePayload } from "../../services/router/link/payload.ts";
import { vet } from "../../services/router/link/trust.ts";
import { MAX_FRAME_BYTES } from "../../services/router/link/wire.ts";
import { mutated } from "./arbitraries.ts";
import { assertCanonical, type Target, takes } from "./target.ts";

const PEER = { site: "vessel:1", tenant: "" };
const LIMITS = readSettings({ root: ".", site: "central" });
const target = { site: "central", adapter: "b" };
const HEADS = [
  { source: { site: "vessel:1", adapter: "a" }, target, headers: { k: "v" } },
  { source: { site: "vessel:2", adapter: "a" }, broadcast: { topic: "a.b", central: 3 }, tenant: "acme" },
  { source: { site: "vessel:1", adapter: "fairlead" }, target, notice: { site: "vessel:2", originalTarget: target } },
].map((fields) => Head.of(create(MessageSchema, fields)));
const MESSAGES = [0, 1, 1, 2].map((head, index) => ({
  origin: `${siteTag("vessel:1")}boot${index % 2}`,
  serial: 1000 + 3 * index,
  position: 7 + 2 * index,
  head: HEADS[head] as Head,
  body: Buffer.from(`body ${index}`),
  deadlineMs: index === 1 ? 5000 : undefined,
}));
const PIECE = { offset: 0, checksum: 1, data: Buffer.from("part") };
const PAYLOADS = [
  encodePayload(Rank.NORMAL, "epoch", MESSAGES, 0),
  encodePayload(Rank.LOW, "epoch", MESSAGES.slice(0, 1), 0, PIECE),
  encodePayload(Rank.LOW, "", [], 0, PIECE),
];

/** Whatever a vessel's frame says, what comes of it is the vessel's own, and fit to store. */
export const payloads: Target<Buffer> = {
  input: mutated(fc.constantFrom(...PAYLOADS)),
  parse: (bytes) =>
    takes(() => {
      for (const message of decodePayload(bytes, new HeadCache(), 0).messages) {
        assert.ok(parseId(idOf(message)) && Number.isSafeInteger(message.position));
        assertOwn(message.head);
      }
    }),
};

export const linkHeads: Target<Buffer> = {
  input: mutated(fc.constantFrom(...HEADS.map(({ bytes }) => bytes))),
  parse: (bytes) => assertOwn(new Head(bytes)),
};

function assertOwn(claimed: Head): boolean {
  const { head, fault } = vet(claimed, PEER, "central", LIMITS);
  assertCanonical(head);
  const { source, tenant, notice } = new Head(head.bytes).message;
  assert.deepEqual([source?.site, tenant], [PEER.site, ""]);
  if (fault === undefined && notice !== undefined) assert.equal(notice.site, PEER.site);
  return fault === undefined;
}

const params = { [constants.BROTLI_PARAM_QUALITY]: 2, [constants.BROTLI_PARAM_LGWIN]: 18 };
const STREAMS = [...PAYLOADS, ...PAYLOADS, Buffer.alloc(64 * MIB)].map((bytes) =>
  brotliCompressSync(bytes, { params, finishFlush: constants.BROTLI_OPERATION_FLUSH }),
);

export const compressedFrames: Target<Buffer> = {
  input: mutated(fc.constantFrom(...STREAMS)),
  async parse(bytes) {
    const codec = new BrotliCodec(16);
    const result = await codec.inflate(bytes, true).catch((error) => error);
    codec.close();
    if (result instanceof FairleadError) return false;
    assert.ok(Buffer.isBuffer(result) && result.length <= MAX_FRAME_BYTES);
    return true;
  },
};

const HELLO = create(HelloSchema, {
  ...PEER,
  version: 1,
  minVersion: 1,
  boot: "boot",
  lanes: [{ lane: 3, heldEpoch: "e", heldPosition: 9n, partial: { epoch: "e", position: 10n, bytes: 5 } }],
  state: { waiting: 3n, interest: { vessel: ["a.#.b", "*"] } },
});

export const hellos: Target<Buffer> = {
  input: mutated(fc.constant(toBinary(HelloSchema, HELLO))),
  parse: (bytes) =>
    takes(() => {
      const hello = decode(HelloSchema, bytes);
      assert.deepEqual(peerOfHello(hello, "central", false, PEER), PEER);
      if (hello.state?.interest !== undefined) wantedBy(hello.state.interest)(HEADS[1]?.message.broadcast as never);
    }),
};
