import { spawnSync } from "node:child_process";
import { cpSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, it } from "vitest";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { VERSION } from "../../lib/version.ts";
import { crossed, drained, LEAN, nextNotice } from "../link/helpers.ts";
import { drain, receive, send, textOf, until } from "../support/index.ts";
import { dialSync, frameOf, SyncPeer, serveSync } from "../support/sync-peer.ts";
import { useMesh } from "../support/use-mesh.ts";
import { ADAPTER, FIELDS, FIXTURES, LARGE_BODY, READINGS, SETTINGS } from "./contents.ts";

const mesh = useMesh();
const releases = readdirSync(FIXTURES);
const nameOf = (message) => (LARGE_BODY.equals(message.body) ? "large" : textOf(message));

/** Checks that a site's inboxes get the assorted messages, with `normal` ahead of those of their priority. */
async function expectAssorted(site, normal: string[]) {
  const messages = await receive(site, "app", normal.length + READINGS.length + 2);
  const names = messages.map(nameOf);
  expect(names.filter((name) => name !== "high" && name !== "low")).toEqual([...normal, ...READINGS]);
  expect(messages[names.indexOf("high")]).toMatchObject(FIELDS);
  expect((await receive(site, "app", 1, { inbox: "broadcast" })).map(textOf)).toContain("news");
  expect(await drain(site, "app")).toEqual([]);
}

function breaking(protos: string, release: string) {
  const args = ["breaking", protos, "--against", join(FIXTURES, release, "protos.binpb")];
  const { status, stdout, stderr } = spawnSync("node_modules/.bin/buf", args, { encoding: "utf8" });
  return { status, output: stdout + stderr };
}

it("this release has its fixtures, which `npm run fixtures` writes", () => {
  expect(releases).toContain(VERSION);
});

it("buf breaking notices a field that is renumbered", () => {
  const protos = join(mesh.folder, "proto");
  cpSync("proto", protos, { recursive: true });
  const file = join(protos, "fairlead/v1/message.proto");
  writeFileSync(file, readFileSync(file, "utf8").replace("bytes body = 2;", "bytes body = 200;"));
  expect(breaking(protos, VERSION)).toMatchObject({ status: 100, output: expect.stringContaining('"body"') });
});

describe.each(releases)("what release %s left", (release) => {
  it("its protos are only added to", () => {
    expect(breaking("proto", release)).toEqual({ status: 0, output: "" });
  });

  it("its data folders open with their waiting, delayed, half-transferred and failed messages", async () => {
    const central = await mesh.prepare("central", { settings: SETTINGS });
    const vessel = await mesh.prepare("vessel:1", { settings: SETTINGS, above: central, processes: LEAN });
    for (const [name, site] of Object.entries({ central, vessel }))
      cpSync(join(FIXTURES, release, name), site.root, { recursive: true });
    await Promise.all([central.start(), vessel.start()]);
    await Promise.all([drained(vessel), drained(central, vessel.name)]);
    expect(vessel.relay.bytes.up).toBeLessThan(0.7 * LARGE_BODY.length);
    await expectAssorted(central, ["in the inbox", "large"]);
    await expectAssorted(vessel, []);
    expect(await nextNotice(vessel, "app")).toMatchObject({ cause: "BAD_APP" });
    expect((await vessel.status()).store.delayed).toBe(1n);
    await send(vessel, "app", "central/app", "new");
    expect(await crossed(vessel, central, "app")).toEqual(["new"]);
    for (const site of [central, vessel]) expect((await site.status()).alarms).toEqual([]);
  });

  it("its ledger opens with the failed message's body", async () => {
    // A ledger forgets by the time of day, so this one keeps failures for as long as it can.
    const central = await mesh.prepare("central", { processes: ["feedback"], settings: { ledgerRetention: "3650d" } });
    cpSync(join(FIXTURES, release, "central"), central.root, { recursive: true });
    await central.start();
    const { entries } = await central.feedback.call.listFailures({});
    expect(entries).toMatchObject([{ failure: { cause: Cause.BAD_APP } }]);
    const { entry } = await central.feedback.call.getFailure({ id: entries[0].failure.id });
    expect(textOf(entry.failure.message)).toBe("failed");
  });

  /** Says what one side said. Acknowledgements count the other side's frames, so the peer makes those afresh. */
  async function replay(peer: SyncPeer, side: string) {
    const lines = readFileSync(join(FIXTURES, release, "conversation.jsonl"), "utf8")
      .trim()
      .split("\n");
    const frames = lines.map((line) => JSON.parse(line)).filter(({ from }) => from === side);
    const [hello, ...rest] = frames
      .map(({ frame }) => Buffer.from(frame, "base64"))
      .filter((bytes) => frameOf(bytes)?.kind.case !== "ack");
    if (side === "central") await peer.heard("hello");
    peer.send(hello);
    await peer.heard("hello");
    for (const bytes of rest) peer.send(bytes);
  }

  it("its vessel is understood by this Central", async ({ onTestFinished }) => {
    const central = await mesh.site("central", {
      adapters: [ADAPTER],
      vessels: ["1"],
      processes: LEAN,
      settings: SETTINGS,
    });
    const { stream, close } = dialSync(central);
    onTestFinished(close);
    await replay(new SyncPeer(stream), "vessel");
    await expectAssorted(central, ["large"]);
  });

  it("its Central is understood by this vessel", async ({ onTestFinished }) => {
    const peers = [];
    const { url, close } = await serveSync((stream) => peers.push(new SyncPeer(stream)));
    onTestFinished(close);
    const vessel = await mesh.site("vessel:1", {
      adapters: [ADAPTER],
      processes: LEAN,
      settings: { ...SETTINGS, upstream: url },
    });
    await replay(await until(() => peers[0]), "central");
    await expectAssorted(vessel, []);
  });
});
