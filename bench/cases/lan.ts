import { defineCase } from "../framework/case.ts";
import { Contest } from "../peers/contest.ts";
import { jobOf } from "../support/job.ts";

const RIVALS = ["Fairlead", "NATS", "NATS, s2_best", "Shovel, bare bodies"] as const;

export default defineCase({
  title: "Ten times the input as a backlog, over lan",
  headline: true,
  async *run(bench) {
    await using contest = new Contest(bench, "lan");
    await contest.enter(...RIVALS, "NATS, sync always");
    const job = jobOf(bench.lines, 10 * bench.lines.length);
    await bench.repeat(async () => {
      for (const name of RIVALS) await contest.drain(name, job);
      // It syncs each message by itself, so the whole job would take minutes, at the same rate.
      await contest.drain("NATS, sync always", jobOf(bench.lines, Math.min(job.count, 5000)));
    });
    yield* contest.figures("messagesPerSecond");
    yield* contest.ratio("messagesPerSecond", "Fairlead", "Shovel, bare bodies", { atLeast: 4 });
    yield* contest.ratio("messagesPerSecond", "Fairlead", "NATS", { above: 1 });
    yield* contest.figures("bytesPerMessage", { Fairlead: { atMost: 40 } });
    yield* contest.figures("cpuMicrosecondsPerMessage");
    yield* contest.figures("peakMegabytes", { Fairlead: { below: 250 } });
  },
});
