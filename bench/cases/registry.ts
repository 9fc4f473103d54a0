import { writeFileSync } from "node:fs";
import { sleep } from "../../lib/clock.ts";
import { defineCase, row } from "../framework/case.ts";
import { Sites } from "../support/sites.ts";
import { cpuSeconds, proportionalMegabytes } from "../support/usage.ts";

const VESSELS = 10_000;
const IDLE_MS = 15_000;
/** Past the start-up's own work, and the pause that follows a snapshot. */
const REST_MS = 1000;

export default defineCase({
  title: "The Registry with 10,000 vessel files",
  async run(bench) {
    await using sites = new Sites();
    const vessels = Array.from({ length: VESSELS }, (_, n) => String(9_000_000 + n));
    const site = await sites.prepare("central", { processes: ["registry"], vessels });
    const file = site.writeVessel("edited");
    const startedMs = performance.now();
    await site.start();
    const startMs = performance.now() - startedMs;
    const snapshots = site.registry.call.watchRegistrations({})[Symbol.asyncIterator]();
    const nextVessels = async () => (await snapshots.next()).value.registrations.vessels;
    if ((await nextVessels()).length !== VESSELS + 1) throw new Error("not every vessel is in force");
    const editMs = await bench.repeat(async (run) => {
      await sleep(REST_MS);
      const savedMs = performance.now();
      writeFileSync(file, JSON.stringify({ Imo: "edited", Name: `run ${run}` }));
      if ((await nextVessels()).at(-1).name !== `run ${run}`) throw new Error("the edit is not in force");
      return performance.now() - savedMs;
    });
    await sleep(REST_MS);
    const pid = site.pid("registry");
    const before = cpuSeconds(pid);
    await sleep(IDLE_MS);
    return [
      row("Start", "ms", startMs),
      row("From a save to its snapshot, decoded", "ms", editMs, { atMost: 1000 }),
      row("Processor at rest", "% of a core", ((cpuSeconds(pid) - before) * 1e5) / IDLE_MS),
      row("Memory (PSS)", "MB", proportionalMegabytes(pid)),
    ];
  },
});
