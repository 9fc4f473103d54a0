// `npm run fixtures` writes this release's fixtures: its data folders, a link conversation and an image of its protos.
// Those of earlier releases stay as they are.
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { VERSION } from "../../lib/version.ts";
import { drained, offline } from "../link/helpers.ts";
import { direct, Mesh, publishAll, send, until } from "../support/index.ts";
import { dialSync, serveSync } from "../support/sync-peer.ts";
import { ADAPTER, assorted, DELAY_MS, FIXTURES, LARGE_BODY, SETTINGS } from "./contents.ts";

const folder = join(FIXTURES, VERSION);
const options = { adapters: [ADAPTER], settings: SETTINGS };

/** A vessel and its Central, stopped with waiting, delayed, half-transferred and failed messages. */
async function writeFolders(mesh: Mesh): Promise<void> {
  const { central, vessel } = await mesh.pair(options, {
    ...options,
    profile: { roundTripMs: 20, bitsPerSecond: 400_000 },
  });
  await send(vessel, "app", "central/nobody", "failed", { requestFeedback: true });
  await until(async () => (await vessel.status()).adapters[0]?.inboxes.some(({ depth }) => depth > 0n));
  await send(central, "app", "central/app", "in the inbox");
  await send(vessel, "app", "central/app", "delayed", { delayMs: DELAY_MS });
  await drained(central, vessel.name);
  await send(vessel, "app", "central/app", LARGE_BODY);
  await until(() => vessel.relay.bytes.up > 0.75 * LARGE_BODY.length);
  await offline(vessel);
  await publishAll(vessel, assorted("central"));
  await publishAll(central, assorted("vessel:1"));
  await Promise.all([vessel.stop(), central.stop()]);
  for (const [name, site] of Object.entries({ central, vessel })) {
    cpSync(site.root, join(folder, name), {
      recursive: true,
      filter: (path) => !/\.(lock|ballast)$|[\\/]audit$/.test(path),
    });
  }
}

/** Every frame of a first connection that carries messages both ways, as the bytes of its gRPC message. */
async function writeConversation(mesh: Mesh): Promise<void> {
  const central = await mesh.site("central", { ...options, vessels: ["1"] });
  const lines: string[] = [];
  const recorder = await serveSync((below) => {
    const above = dialSync(central);
    const pass = (from: string, to: NodeJS.WritableStream) => (bytes: Buffer) => {
      lines.push(`${JSON.stringify({ from, frame: bytes.toString("base64") })}\n`);
      to.write(bytes);
    };
    below.on("data", pass("vessel", above.stream)).on("cancelled", above.close);
    above.stream.on("data", pass("central", below));
  });
  const vessel = await mesh.site("vessel:1", { ...options, settings: { ...SETTINGS, upstream: recorder.url } });
  await vessel.linked();
  await publishAll(vessel, [direct("app", "central/app", LARGE_BODY), ...assorted("central")]);
  await publishAll(central, assorted("vessel:1"));
  await Promise.all([drained(vessel), drained(central, vessel.name)]);
  writeFileSync(join(folder, "conversation.jsonl"), lines.join(""));
  await vessel.stop();
  recorder.close();
}

rmSync(folder, { recursive: true, force: true });
mkdirSync(folder, { recursive: true });
execFileSync("buf", ["build", "proto", "--exclude-source-info", "--output", join(folder, "protos.binpb")]);
for (const write of [writeFolders, writeConversation]) {
  const mesh = new Mesh({ redial: "200ms" });
  await write(mesh).finally(() => mesh.close());
}
console.log(`Wrote ${folder}`);
