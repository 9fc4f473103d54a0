import { sleep } from "../../lib/clock.ts";
import { defineCase, row } from "../framework/case.ts";
import { carry, openLink, Sites } from "../support/sites.ts";
import { aloneMegabytes, cpuSeconds, processTree, proportionalMegabytes, sum } from "../support/usage.ts";

const REST_SECONDS = 20;

export default defineCase({
  title: "A linked vessel at rest under `fairlead up`, after a thousand messages",
  async run(bench) {
    await using sites = new Sites();
    const { central, vessel } = await sites.pairOver("vsat", { processes: ["up"] });
    await openLink(vessel);
    await carry(vessel, central, bench.lines.slice(0, 1000));
    const pids = processTree(vessel.pid("up"));
    if (pids.length !== 5)
      throw new Error(`the vessel has ${pids.length} processes, not a supervisor and four services`);
    const cpuBefore = sum(pids.map(cpuSeconds));
    await sleep(REST_SECONDS * 1000);
    const note = "each process's own memory and Node's code once, as where no other Node process shares that code";
    return [
      row("Proportional set size of all five processes", "MB", sum(pids.map(proportionalMegabytes)), { below: 300 }),
      row("The same, alone on a machine", "MB", aloneMegabytes(pids), { below: 300 }, note),
      row("Processor", "% of a core", (100 * (sum(pids.map(cpuSeconds)) - cpuBefore)) / REST_SECONDS),
    ];
  },
});
