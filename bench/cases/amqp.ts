import { defineCase } from "../framework/case.ts";
import { Contest } from "../peers/contest.ts";
import { jobOf } from "../support/job.ts";

const RIVALS = ["Fairlead", "Fairlead, AMQP", "Shovel, Drex headers"] as const;

export default defineCase({
  title: "AMQP adapter to AMQP adapter: ten times the input as a backlog, over lan",
  mostRuns: 1,
  async *run(bench) {
    await using contest = new Contest(bench, "lan");
    await contest.enter(...RIVALS);
    await bench.repeat(async () => {
      for (const name of RIVALS) await contest.drain(name, jobOf(bench.lines, 10 * bench.lines.length));
    });
    yield* contest.figures("messagesPerSecond");
    yield* contest.ratio("messagesPerSecond", "Fairlead, AMQP", "Shovel, Drex headers", { atLeast: 1 });
    yield* contest.figures("cpuMicrosecondsPerMessage");
    yield* contest.figures("bytesPerMessage");
    // "The same bytes", allowing for frames that are cut in other places.
    yield* contest.ratio("bytesPerMessage", "Fairlead, AMQP", "Fairlead", { atMost: 1.02 });
    yield* contest.figures("peakMegabytes", { "Fairlead, AMQP": { below: 250 } });
  },
});
