import { createHash, randomBytes } from "node:crypto";
import { closeSync, createReadStream, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { connect, grpc } from "../../client/index.ts";
import { KIB } from "../../lib/units.ts";
import { defineCase, row } from "../framework/case.ts";
import { openLink, RECEIVER, SENDER, Sites } from "../support/sites.ts";
import { peakMegabytes, resetPeak } from "../support/usage.ts";

const MEGABYTES = 200;
const CUTS_AT_MB = [60, 140];

/** Writes random bytes, and gives their hash. */
function writeRandom(path: string): string {
  const [file, hash] = [openSync(path, "w"), createHash("sha256")];
  for (let count = 0; count < MEGABYTES * 10; count++) {
    const part = randomBytes(100_000);
    hash.update(part);
    writeSync(file, part);
  }
  closeSync(file);
  return hash.digest("hex");
}

export default defineCase({
  title: "A 200 MB file as an SDK stream from a vessel to Central, on lan, with two link cuts",
  async run() {
    await using sites = new Sites();
    const { central, vessel } = await sites.pairOver("lan", { settings: { redial: "200ms" } });
    await openLink(vessel);
    const path = join(sites.folder, "file");
    const written = writeRandom(path);

    const pids = [process.pid, vessel.pid("router"), central.pid("router")];
    let halfway: number[] = [];
    await using office = connect(RECEIVER, { transport: grpc({ at: central.address() }) });
    office.handleStreams<Uint8Array>(async (stream) => {
      const hash = createHash("sha256");
      let megabytes = 0;
      for await (const chunk of stream) {
        hash.update(chunk);
        const before = megabytes;
        megabytes += chunk.length / 1e6;
        const passed = (mark: number): boolean => before < mark && megabytes >= mark;
        if (CUTS_AT_MB.some(passed)) vessel.relay.cut();
        if (passed(MEGABYTES / 2)) halfway = pids.map(peakMegabytes);
      }
      return hash.digest("hex");
    });

    await using crew = connect(SENDER, { transport: grpc({ at: vessel.address() }) });
    for (const pid of pids) resetPeak(pid);
    const startMs = performance.now();
    const replies: unknown[] = [];
    const chunks = createReadStream(path, { highWaterMark: 256 * KIB });
    for await (const reply of crew.stream(`central/${RECEIVER}`, chunks)) replies.push(reply);
    const seconds = (performance.now() - startMs) / 1000;
    if (replies.join() !== written) throw new Error("the hash of what arrived differs from the file's");

    const names = ["Both clients and the relay", "The vessel's Router", "Central's Router"];
    return [
      row("Rate, with the hash checked", "MB/s", MEGABYTES / seconds),
      ...pids.flatMap((pid, index) => [
        row(`${names[index]}: peak memory`, "MB", peakMegabytes(pid)),
        row(`${names[index]}: its growth over the second 100 MB`, "MB", peakMegabytes(pid) - Number(halfway[index]), {
          atMost: 25,
        }),
      ]),
    ];
  },
});
