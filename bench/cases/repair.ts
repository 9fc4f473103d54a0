import { statSync } from "node:fs";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { PAGE_BYTES } from "../../lib/sqlite/database.ts";
import type { Site } from "../../test/support/index.ts";
import { defineCase, row } from "../framework/case.ts";
import { publishAll } from "../support/adapter.ts";
import { jobOf } from "../support/job.ts";
import { envelopeTo, Sites } from "../support/sites.ts";
import { peakMegabytes } from "../support/usage.ts";

const BACKLOG = 1_000_000;
const STEP = 10_000;
/** Just under the size up to which a store is read through at each start. */
const CHECKED_BYTES = 58e6;

/** Stops the Router, lets `meanwhile` at its store, and times its return with all that it held. */
async function startSeconds(vessel: Site, count: number, meanwhile?: () => Promise<void>): Promise<number> {
  await vessel.stop("router");
  await meanwhile?.();
  const startMs = performance.now();
  await vessel.start("router");
  const { waiting } = await vessel.link();
  if (Number(waiting) !== count) throw new Error(`${waiting} of ${count} messages are left`);
  return (performance.now() - startMs) / 1000;
}

export default defineCase({
  title: "Starting on a sound store, and on a damaged one",
  mostRuns: 1,
  async *run(bench) {
    await using sites = new Sites();
    const vessel = await sites.start("vessel:1");
    const file = join(vessel.root, "data/router.db");
    let count = 0;
    const add = async (more: number): Promise<void> => {
      await publishAll(vessel.router, envelopeTo("central"), jobOf(bench.lines, more));
      count += more;
    };
    const zeroFirstPage = async (): Promise<void> => {
      const handle = await open(file, "r+");
      await handle.write(Buffer.alloc(PAGE_BYTES));
      await handle.close();
    };
    const starts = (meanwhile?: () => Promise<void>) => bench.repeat(() => startSeconds(vessel, count, meanwhile));
    yield row("Ready, empty", "s", await starts());
    while (count < BACKLOG && Number((await vessel.status()).store?.usedBytes) < CHECKED_BYTES) await add(STEP);
    yield row("Ready, with the largest store that is read through", "s", await starts(), { atMost: 3 });
    await add(BACKLOG - count);
    yield row("Ready, with 1,000,000 waiting", "s", await starts(), { atMost: 3 });
    yield row("Ready after a repair that keeps all 1,000,000", "s", await starts(zeroFirstPage));
    yield row("Peak memory of that repair", "MB", peakMegabytes(vessel.pid("router")));
    yield row("Size of that store", "MB", statSync(file).size / 1e6);
  },
});
