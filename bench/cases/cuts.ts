import { randomBytes } from "node:crypto";
import { every, systemClock } from "../../lib/clock.ts";
import { MIB } from "../../lib/units.ts";
import { receive, until } from "../../test/support/index.ts";
import { type Bench, defineCase, type Row, row } from "../framework/case.ts";
import { publishAll } from "../support/adapter.ts";
import { jobOf } from "../support/job.ts";
import { envelopeTo, openLink, RECEIVER, Sites } from "../support/sites.ts";

const SIZE = 2 * MIB;
const CUT_EVERY_MS = 20_000;

async function measure(bench: Bench, name: string, killed?: "vessel" | "central"): Promise<Row[]> {
  await using sites = new Sites();
  const ends = await bench.inTurn(() => sites.pairOver("vsat"));
  const { relay, router } = ends.vessel;
  const body = randomBytes(SIZE);
  await publishAll(router, envelopeTo("central"), jobOf([body]));
  await openLink(ends.vessel);
  const stopCutting = every(systemClock, CUT_EVERY_MS, () => relay.cut());
  try {
    if (killed !== undefined) {
      await until(() => relay.bytes.total > SIZE / 3, { timeoutMs: 120_000, what: "a third of the body to cross" });
      await ends[killed].restart();
    }
    const [message] = await receive(ends.central, RECEIVER, 1, { timeoutMs: 240_000 });
    if (message === undefined || !body.equals(message.body)) throw new Error(`${name}: the body arrived changed`);
  } finally {
    stopCutting();
  }
  return [
    row(`${name}: wire bytes ÷ size`, "×", relay.bytes.total / SIZE, { atMost: 1.15 }),
    row(`${name}: time`, "s", (performance.now() - Number(relay.firstConnectionMs)) / 1000),
  ];
}

export default defineCase({
  title: "2 MiB of random bytes over vsat, cut every 20 s",
  waits: true,
  limitMs: 600_000,
  async run(bench) {
    const variants = [
      measure(bench, "Cuts alone"),
      measure(bench, "And kill -9 of the vessel", "vessel"),
      measure(bench, "And kill -9 of Central", "central"),
    ];
    return (await Promise.all(variants)).flat();
  },
});
