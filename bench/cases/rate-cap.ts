import { randomBytes } from "node:crypto";
import { sleep } from "../../lib/clock.ts";
import { exactBytes } from "../../lib/units.ts";
import { defineCase, type Row, row } from "../framework/case.ts";
import { publishAll } from "../support/adapter.ts";
import { jobOf } from "../support/job.ts";
import { envelopeTo, openLink, Sites } from "../support/sites.ts";

/** Bytes a second, set one after another at Central while the vessel sends. */
const CAPS = [2000, 200_000, 20_000];
/** What was in flight under the last cap is left out. */
const SETTLE_MS = 2000;
const MEASURE_MS = 15_000;

export default defineCase({
  title: "A rate cap that changes under a backlog, over leo",
  waits: true,
  limitMs: 300_000,
  async run(bench) {
    await using sites = new Sites();
    const { central, vessel } = await bench.inTurn(() => sites.pairOver("leo"));
    const setCap = (cap: number): Promise<unknown> =>
      central.router.call.updateLink({ site: vessel.name, rateCapBytesPerSecond: BigInt(cap) });
    const bodies = Array.from({ length: 6000 }, () => randomBytes(1000));
    await publishAll(vessel.router, envelopeTo("central"), jobOf(bodies));
    await setCap(Math.min(...CAPS));
    await openLink(vessel);
    const rows: Row[] = [];
    for (const cap of CAPS) {
      await setCap(cap);
      await sleep(SETTLE_MS);
      const [bytes, startMs] = [vessel.relay.bytes.up, performance.now()];
      await sleep(MEASURE_MS);
      const rate = ((vessel.relay.bytes.up - bytes) * 1000) / (performance.now() - startMs);
      const off = 100 * Math.abs(rate / cap - 1);
      rows.push(row(`${exactBytes(cap)} a second: distance from the cap`, "%", off, { atMost: 10 }));
    }
    return rows;
  },
});
