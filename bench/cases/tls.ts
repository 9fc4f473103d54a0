import { defineCase } from "../framework/case.ts";
import { Contest } from "../peers/contest.ts";
import { jobOf } from "../support/job.ts";

const BOTH = ["Fairlead", "Fairlead, TLS"] as const;

export default defineCase({
  title: "Mutual TLS on the link: ten times the input as a backlog, over lan",
  async *run(bench) {
    await using contest = new Contest(bench, "lan");
    await contest.enter(...BOTH);
    await bench.repeat(async () => {
      for (const name of BOTH) await contest.drain(name, jobOf(bench.lines, 10 * bench.lines.length));
    });
    yield* contest.figures("messagesPerSecond");
    yield* contest.ratio("messagesPerSecond", "Fairlead, TLS", "Fairlead", { atLeast: 0.85 });
  },
});
