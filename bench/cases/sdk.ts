import { type Client, connect, grpc } from "../../client/index.ts";
import type { Site } from "../../test/support/index.ts";
import { column, defineCase, median, ratios, row } from "../framework/case.ts";
import { batchesOf, consume, countAccepted } from "../support/adapter.ts";
import { Arrivals, type Job, jobOf } from "../support/job.ts";
import { envelopeTo, RECEIVER, SENDER, Sites } from "../support/sites.ts";

const MESSAGES = 100_000;
const BATCH = 1000;
/** The sender awaits its oldest thousand sends once this many thousands are open. */
const OPEN_THOUSANDS = 5;
const CALLS = 400;
const TO = `central/${RECEIVER}`;

/** PublishBatch, one call at a time, with the lean encoder and no object made for any message. */
async function sendRaw({ router }: Site, job: Job): Promise<void> {
  for (const batch of batchesOf(envelopeTo("central"), job, BATCH))
    countAccepted(await router.encoded.publishBatch(batch, { timeoutMs: 120_000 }));
}

async function sendWithSdk(client: Client, job: Job): Promise<void> {
  const open: Promise<unknown>[] = [];
  for (let start = 0; start < job.count; start += BATCH) {
    const sends: Promise<unknown>[] = [];
    for (let index = start; index < start + BATCH; index++) sends.push(client.send(TO, job.body(index)));
    if (open.push(Promise.all(sends)) >= OPEN_THOUSANDS) await open.shift();
  }
  await Promise.all(open);
}

async function medianMs(call: (index: number) => Promise<unknown>): Promise<number> {
  const times: number[] = [];
  for (let index = 0; index < CALLS; index++) {
    const startMs = performance.now();
    await call(index);
    times.push(performance.now() - startMs);
  }
  return median(times);
}

export default defineCase({
  title: "The SDK against the bare RPCs, on one site",
  async *run(bench) {
    await using sites = new Sites();
    const site = await sites.start("central");
    const transport = grpc({ at: site.address() });
    await using sender = connect(SENDER, { transport });
    const takeAll = async (job: Job): Promise<void> => (await consume(site.router, RECEIVER, new Arrivals(job))).done;

    const job = jobOf(bench.lines, MESSAGES);
    const rate = async (send: () => Promise<void>): Promise<number> => {
      const startMs = performance.now();
      await send();
      const seconds = (performance.now() - startMs) / 1000;
      await takeAll(job);
      return job.count / seconds;
    };
    const rates = async () => ({
      raw: await rate(() => sendRaw(site, job)),
      sdk: await rate(() => sendWithSdk(sender, job)),
    });
    // Once, unrecorded, for the compiler.
    await rates();
    const sends = await bench.repeat(rates);
    yield row("PublishBatch of 1,000, one call at a time", "msg/s", column(sends, "raw"));
    yield row("SDK sends", "msg/s", column(sends, "sdk"));
    yield row("SDK sends ÷ PublishBatch", "×", ratios(column(sends, "sdk"), column(sends, "raw")), { atLeast: 0.8 });

    const few = jobOf(bench.lines, CALLS);
    const times = async () => {
      const publish = await medianMs((index) =>
        site.router.call.publish({ message: { ...envelopeTo("central"), body: few.body(index) } }),
      );
      await takeAll(few);
      await using responder = connect(RECEIVER, { transport });
      responder.handle(({ body }) => body);
      const replies = new Arrivals(few);
      const request = await medianMs(async (index) => replies.take(await sender.request(TO, few.body(index))));
      return { publish, request };
    };
    await times();
    const calls = await bench.repeat(times);
    yield row("One durable Publish, median", "ms", column(calls, "publish"));
    yield row("SDK request and reply, median", "ms", column(calls, "request"));
    yield row("Request ÷ Publish", "×", ratios(column(calls, "request"), column(calls, "publish")), { atMost: 4 });
  },
});
