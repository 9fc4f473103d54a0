import { randomBytes } from "node:crypto";
import { PROFILES, type ProfileName } from "../../lib/relay/profiles.ts";
import { formatBytes, KIB, MIB } from "../../lib/units.ts";
import { type Bench, defineCase, type Row, row } from "../framework/case.ts";
import { fairleadPair } from "../peers/fairlead.ts";
import { drainBacklog } from "../peers/pair.ts";
import { jobOf } from "../support/job.ts";

/** Each takes about a minute or two at its line's rate. */
const LOADS: [profile: ProfileName, count: number, bytes: number][] = [
  ["leo", 8, 8 * MIB],
  ["vsat", 2, 2 * MIB],
  ["iridium", 1, 320 * KIB],
];

async function measure(bench: Bench, [profile, count, size]: (typeof LOADS)[number]): Promise<Row[]> {
  const pair = await bench.inTurn(fairleadPair);
  try {
    const job = jobOf(Array.from({ length: count }, () => randomBytes(size)));
    const { bytes, seconds } = await drainBacklog(pair, job, profile, bench.inTurn);
    const name = `${profile}, ${count} × ${formatBytes(size)}`;
    const lineBytes = (seconds * PROFILES[profile].bitsPerSecond) / 8;
    return [
      row(`${name}: bytes beyond the bodies`, "%", 100 * (bytes / (count * size) - 1), { atMost: 3 }),
      row(`${name}: bodies as a share of line rate`, "%", (100 * count * size) / lineBytes, { atLeast: 90 }),
    ];
  } finally {
    await pair.close();
  }
}

export default defineCase({
  title: "Large bodies of random bytes, timed from the first connection",
  waits: true,
  limitMs: 600_000,
  run: async (bench) => (await Promise.all(LOADS.map((load) => measure(bench, load)))).flat(),
});
