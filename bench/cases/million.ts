import { type Bench, column, defineCase, ratios, row } from "../framework/case.ts";
import { type FairleadPair, fairleadPair } from "../peers/fairlead.ts";
import { drainBacklog } from "../peers/pair.ts";
import { jobOf } from "../support/job.ts";

interface Measured {
  enqueuePerSecond: number;
  drainPerSecond: number;
  megabytes: number;
}

async function measure(bench: Bench, pair: FairleadPair, count: number): Promise<Measured> {
  let enqueuePerSecond = 0;
  const timed = async <T>(load: () => Promise<T>): Promise<T> => {
    const startMs = performance.now();
    const loaded = await load();
    enqueuePerSecond = (count * 1000) / (performance.now() - startMs);
    return loaded;
  };
  const drained = await drainBacklog(pair, jobOf(bench.lines, count), "lan", timed);
  return { enqueuePerSecond, drainPerSecond: drained.messagesPerSecond, megabytes: drained.peakMegabytes };
}

/** Kills the Router under a full backlog, times its return, and drains what it kept. */
async function restartSeconds(bench: Bench, pair: FairleadPair): Promise<number> {
  const { vessel } = pair;
  const job = jobOf(bench.lines, 1_000_000);
  let seconds = 0;
  const thenRestart = async <T>(load: () => Promise<T>): Promise<T> => {
    const loaded = await load();
    await vessel.kill("router");
    const startMs = performance.now();
    await vessel.start("router");
    const { waiting } = await vessel.link();
    seconds = (performance.now() - startMs) / 1000;
    if (Number(waiting) !== job.count) throw new Error(`${waiting} of ${job.count} messages survived the restart`);
    return loaded;
  };
  await drainBacklog(pair, job, "lan", thenRestart);
  return seconds;
}

export default defineCase({
  title: "A backlog of 1,000,000 against one of 100,000, over lan",
  async *run(bench) {
    const pair = await fairleadPair();
    try {
      // The first messages pay for compiling the code, which would flatter the larger backlog.
      await measure(bench, pair, 100_000);
      const runs = await bench.repeat(async () => ({
        small: await measure(bench, pair, 100_000),
        large: await measure(bench, pair, 1_000_000),
      }));
      const [small, large] = [column(runs, "small"), column(runs, "large")];
      for (const [what, key] of [
        ["Enqueue", "enqueuePerSecond"],
        ["Drain", "drainPerSecond"],
      ] as const) {
        yield row(`${what} 100,000`, "msg/s", column(small, key));
        yield row(`${what} 1,000,000`, "msg/s", column(large, key));
        yield row(`${what}, 1,000,000 ÷ 100,000`, "×", ratios(column(large, key), column(small, key)), {
          atLeast: 0.8,
        });
      }
      yield row("Peak memory of a Router", "MB", column(large, "megabytes"), { below: 250 });
      const restart = await restartSeconds(bench, pair);
      yield row("Ready after kill -9, with 1,000,000 waiting", "s", restart, { atMost: 3 });
    } finally {
      await pair.close();
    }
  },
});
