import { sleep } from "../../lib/clock.ts";
import { PROFILES } from "../../lib/relay/profiles.ts";
import { defineCase, median, row } from "../framework/case.ts";
import { consume } from "../support/adapter.ts";
import { Arrivals, jobOf } from "../support/job.ts";
import { envelopeTo, openLink, RECEIVER, Sites } from "../support/sites.ts";

const PER_SECOND = 26;
const SECONDS = 120;
const ONE_WAY_MS = PROFILES.vsat.roundTripMs / 2;

export default defineCase({
  title: `The input live, ${PER_SECOND} a second for ${SECONDS} s, over vsat`,
  waits: true,
  limitMs: 600_000,
  async run(bench) {
    await using sites = new Sites();
    const { central, vessel } = await bench.inTurn(() => sites.pairOver("vsat"));
    // Lets the cases beside this one finish starting.
    await bench.inTurn(async () => {});
    await openLink(vessel);
    const job = jobOf(bench.lines, PER_SECOND * SECONDS);
    const sentMs: number[] = [];
    const addedMs: number[] = [];
    const arrivals = new Arrivals(job, (index) => addedMs.push(performance.now() - Number(sentMs[index]) - ONE_WAY_MS));
    const consumer = await consume(central.router, RECEIVER, arrivals);
    const startMs = performance.now();
    for (let index = 0; index < job.count; index++) {
      await sleep(startMs + (index * 1000) / PER_SECOND - performance.now());
      sentMs.push(performance.now());
      await vessel.router.call.publish({ message: { ...envelopeTo("central"), body: job.body(index) } });
    }
    await consumer.done;
    await sleep(2 * ONE_WAY_MS);
    const note = `from the call of Publish to the delivery, less the link's own ${ONE_WAY_MS} ms`;
    return [
      row("Wire bytes", "B/msg", vessel.relay.bytes.total / job.count, { atMost: 64 }),
      row("Added delay, median", "ms", median(addedMs), undefined, note),
      row("Added delay, worst", "ms", Math.max(...addedMs), { atMost: 500 }),
    ];
  },
});
