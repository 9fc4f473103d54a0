import { randomBytes } from "node:crypto";
import { KIB } from "../../lib/units.ts";
import type { Site } from "../../test/support/index.ts";
import { defineCase, median, quantile, type Row, row } from "../framework/case.ts";
import { allSucceeded, runGhz } from "../ghz/ghz.ts";
import { checkAccepted, reconciled } from "../ghz/reconcile.ts";
import { forSeconds, requestFlags } from "../ghz/requests.ts";
import { jobOf } from "../support/job.ts";
import { SENDER, Sites } from "../support/sites.ts";
import { missing } from "../support/tools.ts";
import { peakMegabytes, resetPeak } from "../support/usage.ts";

const SECONDS = 4;
const ALLOWED_PER_SECOND = 400;
/** Large enough that ghz can offer far more than the Router can store, on the same processors. */
const LARGE_BYTES = 256 * KIB;
const CALLERS = 64;

/** Every call must be stored or refused as RESOURCE_EXHAUSTED, and just those stored must then be in the inbox. */
async function overload(name: string, site: Site, flags: string[], sustainable: number): Promise<Row[]> {
  resetPeak(site.pid("router"));
  const run = await reconciled(site, async () => ({
    ...(await runGhz("unary", site.address(), [...flags, ...forSeconds(SECONDS)])),
    megabytes: peakMegabytes(site.pid("router")),
  }));
  const refusals = run.milliseconds.ResourceExhausted ?? [];
  if (refusals.length === 0 || run.ok + refusals.length !== run.calls) {
    const counts = `of ${run.calls} calls ${run.ok} were stored and ${refusals.length} refused`;
    throw new Error(`${name}: ${counts}: ${JSON.stringify(run.errors)}`);
  }
  checkAccepted(run, 1);
  return [
    row(`${name}: sustainable`, "calls/s", sustainable),
    row(`${name}: offered`, "calls/s", run.calls / run.seconds),
    row(`${name}: stored, and then received`, "calls/s", run.ok / run.seconds),
    row(`${name}: time to a refusal, median`, "ms", median(refusals), { atMost: 250 }),
    row(`${name}: time to a refusal, 99th percentile`, "ms", quantile(refusals, 0.99)),
    row(`${name}: peak memory of the Router`, "MB", run.megabytes, { below: 250 }),
  ];
}

export default defineCase({
  title: "Publish under ghz at ten times the sustainable load",
  async *run(bench) {
    const absent = missing("ghz");
    if (absent) return bench.skip(absent);
    await using sites = new Sites();

    const limited = await sites.prepare("central", { processes: ["registry", "router"] });
    const Limits = { MessagesPerSecond: ALLOWED_PER_SECOND };
    await limited.start();
    await limited.register({ Name: SENDER, Limits }, "reports");
    const small = requestFlags(sites.folder, jobOf(bench.lines, 1));
    const tenfold = (perSecond: number): string[] => ["--rps", String(Math.ceil(10 * perSecond))];
    yield* await overload("Past a rate limit", limited, [...small, ...tenfold(ALLOWED_PER_SECOND)], ALLOWED_PER_SECOND);
    await limited.kill();

    const site = await sites.start("central");
    const large = requestFlags(sites.folder, jobOf([randomBytes(LARGE_BYTES)]));
    const steady = await reconciled(site, async () =>
      allSucceeded(await runGhz("unary", site.address(), [...large, "--concurrency", "16", ...forSeconds(2)])),
    );
    const sustainable = steady.ok / steady.seconds;
    const flood = [...large, "--concurrency", String(10 * CALLERS), ...tenfold(sustainable)];
    yield* await overload("Past the disk, 256 KiB each", site, flood, sustainable);
  },
});
