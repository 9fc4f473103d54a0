import { sleep } from "../../lib/clock.ts";
import type { Site } from "../../test/support/index.ts";
import { until } from "../../test/support/index.ts";
import { defineCase, ratios, row } from "../framework/case.ts";
import { consume, publishAll } from "../support/adapter.ts";
import { Arrivals, type Job, jobOf } from "../support/job.ts";
import { envelopeTo, RECEIVER, Sites } from "../support/sites.ts";
import { cpuSeconds, sum } from "../support/usage.ts";

const PROCESSES = ["registry", "router", "feedback", "gateway"] as const;
/** Enough to outlast a scrape's interval, so that the first scrape does not weigh more than its share. */
const MESSAGES = 300_000;
const SCRAPE_EVERY_MS = 1000;
const VESSELS = 1000;
const SCRAPES = 10;

export default defineCase({
  title: "What /metrics costs: messages through one site, with and without a scrape every second",
  async *run(bench) {
    await using sites = new Sites();
    const site = await sites.start("central", { processes: [...PROCESSES] });
    const job = jobOf(bench.lines, MESSAGES);
    await rateOf(site, job, true);
    // Whichever goes second meets a store that is still tidying up, so each run has both orders.
    const runs = await bench.repeat(async () => {
      const rates = { quiet: 0, scraped: 0 };
      for (const kind of ["quiet", "scraped", "scraped", "quiet"] as const) {
        rates[kind] += (await rateOf(site, job, kind === "scraped")) / 2;
      }
      return rates;
    });
    const quiet = runs.map((rates) => rates.quiet);
    const scraped = runs.map((rates) => rates.scraped);
    yield row("Without scrapes", "msg/s", quiet);
    yield row("With scrapes", "msg/s", scraped);
    yield row("With / without", "×", ratios(scraped, quiet), { atLeast: 0.95 }, "the Router keeps its counts in both");

    for (let imo = 1; imo <= VESSELS; imo++) site.writeVessel(String(imo));
    await until(async () => (await scrape(site)).match(/^fairlead_link_up/gm)?.length === VESSELS, { everyMs: 500 });
    const used = (): number => sum(PROCESSES.map((name) => cpuSeconds(site.pid(name))));
    const costs = await bench.repeat(async () => {
      const before = used();
      for (let count = 0; count < SCRAPES; count++) await scrape(site);
      return (1000 * (used() - before)) / SCRAPES;
    });
    yield row("Processor time of one scrape with 1,000 vessels, all four processes", "ms", costs);
  },
});

async function rateOf(site: Site, job: Job, scraped: boolean): Promise<number> {
  const consumer = await consume(site.router, RECEIVER, new Arrivals(job));
  const done = new AbortController();
  const scraping = async (): Promise<void> => {
    while (scraped && !done.signal.aborted) await Promise.all([scrape(site), sleep(SCRAPE_EVERY_MS, done.signal)]);
  };
  const carrying = async (): Promise<number> => {
    const startMs = performance.now();
    await Promise.all([publishAll(site.router, envelopeTo(site.name), job), consumer.done]).finally(() => done.abort());
    return (1000 * job.count) / (performance.now() - startMs);
  };
  return (await Promise.all([carrying(), scraping()]))[0];
}

async function scrape(site: Site): Promise<string> {
  const text = await (await fetch(`${site.url("gateway")}/metrics`)).text();
  if (text.match(/^fairlead_process_up\{.*\} 1$/gm)?.length !== PROCESSES.length) {
    throw new Error(`a scrape missed a process: ${text.slice(0, 500)}`);
  }
  return text;
}
