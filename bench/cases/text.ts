import { createHash } from "node:crypto";
import { deflateRawSync } from "node:zlib";
import { defineCase, row } from "../framework/case.ts";
import { fairleadPair } from "../peers/fairlead.ts";
import { drainBacklog } from "../peers/pair.ts";
import { jobOf } from "../support/job.ts";

const LINES = 10_000;
const START_MS = Date.UTC(2026, 0, 1);
const EVENTS = ["pump started", "pump stopped", "valve opened", "filter pressure is high", "tank level read"];

/** Makes line `n`. `dice` gives whole numbers below its argument, the same ones on every run. */
type Writer = (n: number, dice: (below: number) => number) => string;

const TEXTS: Record<string, Writer> = {
  "CSV rows": (n, dice) =>
    [
      new Date(START_MS + n * 1000).toISOString(),
      `ME${1 + dice(2)}`,
      700 + dice(40),
      (780 + dice(90)) / 10,
      dice(5000) / 100,
    ].join(),
  "Log lines": (n, dice) =>
    `${new Date(START_MS + n * 250 + dice(250)).toISOString()} ${dice(10) === 0 ? "WARN" : "INFO"} ballast[${4100 + dice(4)}]: ` +
    `${EVENTS[dice(EVENTS.length)]} unit=${dice(24)} took=${dice(900)}ms request=${dice(2 ** 32).toString(16)}`,
  "Bare readings": (_n, dice) => ((1800 + dice(600)) / 100).toFixed(2),
};

function linesOf(write: Writer): Buffer[] {
  return Array.from({ length: LINES }, (_, n) => {
    const noise = createHash("sha512").update(String(n)).digest();
    let thrown = 0;
    return Buffer.from(write(n, (below) => noise.readUInt32BE(4 * thrown++) % below));
  });
}

export default defineCase({
  title: `Other text as a backlog of ${LINES.toLocaleString("en-US")}, over vsat`,
  waits: true,
  limitMs: 600_000,
  async *run(bench) {
    const pair = await bench.inTurn(fairleadPair);
    try {
      for (const [name, write] of Object.entries(TEXTS)) {
        const lines = linesOf(write);
        const deflated = deflateRawSync(Buffer.concat(lines)).length / LINES;
        const runs = await bench.repeat(() => drainBacklog(pair, jobOf(lines), "vsat", bench.inTurn));
        const note = `1.5 times the ${deflated.toFixed(1)} B of the bodies deflated as one file, plus 2 B`;
        const bytes = runs.map((run) => run.bytesPerMessage);
        yield row(name, "B/msg", bytes, { atMost: 1.5 * deflated + 2 }, `the target is ${note}`);
      }
    } finally {
      await pair.close();
    }
  },
});
