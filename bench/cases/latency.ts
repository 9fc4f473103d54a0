import { closeSync, fsyncSync, openSync, writeSync } from "node:fs";
import { join } from "node:path";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import type { Site } from "../../test/support/index.ts";
import { defineCase, median, quantile, row } from "../framework/case.ts";
import { Arrivals, type Job, jobOf } from "../support/job.ts";
import { envelopeTo, RECEIVER, Sites } from "../support/sites.ts";

const MESSAGES = 1000;

/** The median time to append a page to a file and sync it. */
function fsyncMs(folder: string): number {
  const file = openSync(join(folder, "fsync-probe"), "w");
  const times = Array.from({ length: 300 }, () => {
    const startMs = performance.now();
    writeSync(file, Buffer.alloc(4096, 1));
    fsyncSync(file);
    return performance.now() - startMs;
  });
  closeSync(file);
  return median(times);
}

/** Sends each message once the one before is acknowledged, with the ordinary stubs. */
async function sendToReceiveMs({ router, name }: Site, job: Job): Promise<number[]> {
  const responses = router.call.receive({ adapter: RECEIVER })[Symbol.asyncIterator]();
  const { consumerId } = (await responses.next()).value;
  const arrivals = new Arrivals(job);
  const times: number[] = [];
  while (!arrivals.complete) {
    const startMs = performance.now();
    const published = router.call.publish({ message: { ...envelopeTo(name), body: job.body(arrivals.count) } });
    const [{ message, tag }] = (await responses.next()).value.deliveries;
    times.push(performance.now() - startMs);
    arrivals.take(message.body);
    await published;
    await router.call.settle({ consumerId, settlements: [{ tags: [tag], outcome: Outcome.ACK }] });
  }
  await responses.return?.();
  return times;
}

export default defineCase({
  title: "One message at a time, between two adapters of one site",
  async run(bench) {
    await using sites = new Sites();
    const site = await sites.start("central");
    const runs = await bench.repeat(async () => ({
      fsync: fsyncMs(sites.folder),
      times: await sendToReceiveMs(site, jobOf(bench.lines, MESSAGES)),
    }));
    const fsyncs = runs.map(({ fsync }) => fsync);
    const at = (share: number): number[] => runs.map(({ times }) => quantile(times, share));
    return [
      row("One fsync", "ms", fsyncs),
      row(
        "Send to receive, median",
        "ms",
        at(0.5),
        { atMost: 2 + 2 * median(fsyncs) },
        "the target is 2 ms plus two fsyncs",
      ),
      row("Send to receive, 99th percentile", "ms", at(0.99)),
    ];
  },
});
