import { randomBytes } from "node:crypto";
import { brotliCompressSync, constants } from "node:zlib";
import { beforeAll, expect, it, onTestFinished } from "vitest";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { LinkState } from "../../gen/fairlead/v1/status_pb.ts";
import { MIB } from "../../lib/units.ts";
import { type Site, send, sendAll, until } from "../support/index.ts";
import { dialSync, SyncPeer, serveSync } from "../support/sync-peer.ts";
import { useMesh } from "../support/use-mesh.ts";
import { crossed, drained, LEAN, numbered } from "./helpers.ts";

const mesh = useMesh();
/** With the one real vessel, a fleet of 20. */
const PLAYED = numbered(19, "played-");
let central: Site;
let vessel: Site;

beforeAll(async () => {
  ({ central, vessel } = await mesh.pair(
    { processes: LEAN, adapters: ["office"], vessels: PLAYED },
    { processes: LEAN, adapters: ["sensors"] },
  ));
});

function hello(site: string, fields = {}) {
  const usual = {
    version: 1,
    minVersion: 1,
    boot: "boot",
    store: "store",
    maxBodyBytes: 16 * MIB,
    maxHeadBytes: 32_768,
  };
  return { kind: { case: "hello", value: { site, ...usual, heartbeatMs: 600_000, ...fields } } } as const;
}

function dialAs(imo: string, fields = {}) {
  const { stream, close } = dialSync(central);
  onTestFinished(close);
  const peer = new SyncPeer(stream);
  peer.send(hello(`vessel:${imo}`, fields));
  return peer;
}

/** The real vessel's connection was never touched, and still carries. */
async function expectOthersUnharmed(dials: number) {
  await send(vessel, "sensors", "central/office", "still here");
  expect(await crossed(vessel, central, "office")).toEqual(["still here"]);
  expect(vessel.relay.dials).toBe(dials);
}

const residentBytes = async () => Number((await central.router.stubs(ProcessService).getProcess({})).residentBytes);

it("a frame that inflates past its limit, or is corrupt, ends that link alone with the reason", async () => {
  const { dials } = vessel.relay;
  const params = { [constants.BROTLI_PARAM_QUALITY]: 2, [constants.BROTLI_PARAM_LGWIN]: 18 };
  const frames = [
    [
      { kind: { case: "data", value: brotliCompressSync(Buffer.alloc(64 * MIB), { params }) }, restart: true },
      /limit of \d+ bytes/,
    ],
    [
      { kind: { case: "data", value: brotliCompressSync(Buffer.alloc(9, 0xff), { params }) }, restart: true },
      /bad frame|not a/i,
    ],
    [Buffer.alloc(9, 0xff), /bad frame|not a/i],
  ];
  for (const [index, [frame, reason]] of frames.entries()) {
    const peer = dialAs(PLAYED[index]);
    await peer.heard("hello");
    peer.send(frame);
    expect(await until(() => peer.ending)).toMatch(reason);
  }
  await expectOthersUnharmed(dials);
});

it("a newer peer is let in on the common version, and its unknown features and fields are passed over", async () => {
  const peer = dialAs(PLAYED[3], { version: 7, features: ["from-the-future"] });
  expect(await peer.heard("hello")).toMatchObject({ site: "central", version: 1, features: [] });
  // A Frame whose only field is number 15.
  peer.send(Buffer.from("0a027801", "hex"));
  await send(central, "office", `vessel:${PLAYED[3]}/sensors`, "hello");
  await drained(central, `vessel:${PLAYED[3]}`);
  expect(peer.ending).toBeUndefined();
});

it("a vessel with no version in common is refused at once, and told what to upgrade", async () => {
  const { dials } = vessel.relay;
  const peer = dialAs(PLAYED[4], { version: 9, minVersion: 8 });
  expect(await until(() => peer.ending)).toMatch(/protocol 8 to 9.*upgrade central/);
  await expectOthersUnharmed(dials);
});

it("a vessel whose Central has no version in common says so in its status, and keeps its backlog", async () => {
  const newer = await serveSync((stream) => new SyncPeer(stream).send(hello("central", { version: 9, minVersion: 8 })));
  onTestFinished(newer.close);
  const old = await mesh.site("vessel:old", {
    processes: LEAN,
    adapters: ["sensors"],
    settings: { upstream: newer.url },
  });
  await send(old, "sensors", "central/office", "kept");
  await until(async () => (await old.link()).state === LinkState.REFUSED);
  expect(await old.link()).toMatchObject({ waiting: 1n, reason: expect.stringContaining("upgrade vessel:old") });
});

it("one of 20 vessels stops reading: the others drain, and its backlog stays on disk", async () => {
  const peers = PLAYED.map((imo) => dialAs(imo));
  await Promise.all(peers.map((peer) => peer.heard("hello")));
  peers[0].stream.pause();
  const stalled = `vessel:${PLAYED[0]}`;
  const bulk = async (count: number) => {
    for (let sent = 0; sent < count; sent += 20) {
      await sendAll(central, "office", `${stalled}/sensors`, new Array(20).fill(randomBytes(50_000)));
    }
  };
  await bulk(1000);
  const before = await residentBytes();
  await bulk(2000);
  expect((await residentBytes()) - before).toBeLessThan(50 * MIB);

  const others = [...PLAYED.slice(1).map((imo) => `vessel:${imo}`), vessel.name];
  await Promise.all(others.map((site) => sendAll(central, "office", `${site}/sensors`, numbered(200))));
  for (const site of others) await drained(central, site);
  expect(await crossed(central, vessel, "sensors")).toEqual(numbered(200));
  expect(await central.link(stalled)).toMatchObject({ up: true, waiting: 3000n });
});
