import { defineCase } from "../framework/case.ts";
import { Contest } from "../peers/contest.ts";
import { jobOf } from "../support/job.ts";

const OURS = ["Fairlead", "Fairlead, TLS"] as const;
const SHOVELS = ["Shovel, Drex headers", "Shovel, bare bodies"] as const;
/** Each fills the line for about two minutes, which leaves nothing to vary, so they run once. */
const LINE_BOUND = [...SHOVELS, "NATS"] as const;

export default defineCase({
  title: "The input as a backlog, over vsat",
  headline: true,
  waits: true,
  limitMs: 900_000,
  async *run(bench) {
    await using contest = new Contest(bench, "vsat");
    const job = jobOf(bench.lines);
    await bench.inTurn(() => contest.enter(...LINE_BOUND, "NATS, s2_best", ...OURS));
    await Promise.all([
      ...LINE_BOUND.map((name) => contest.drain(name, job)),
      ...[...OURS, "NATS, s2_best" as const].map((name) => bench.repeat(() => contest.drain(name, job))),
    ]);
    yield* contest.figures("bytesPerMessage", { Fairlead: { atMost: 24 } });
    for (const shovel of SHOVELS) yield* contest.ratio("bytesPerMessage", shovel, "Fairlead", { atLeast: 20 });
    yield* contest.ratio("bytesPerMessage", "Fairlead", "NATS, s2_best", { atMost: 0.5 });
    yield* contest.ratio("bytesPerMessage", "Fairlead, TLS", "Fairlead", { atMost: 1.15 });
    yield* contest.figures("seconds", { Fairlead: { atMost: 9 } });
    for (const shovel of SHOVELS) yield* contest.ratio("seconds", shovel, "Fairlead", { atLeast: 15 });
  },
});
