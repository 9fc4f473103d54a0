import { join } from "node:path";
import { Area } from "../../gen/fairlead/v1/message_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { MIB } from "../../lib/units.ts";
import { type Site, until } from "../../test/support/index.ts";
import { certify } from "../../test/support/secure.ts";
import { type Bench, defineCase, type Row, row } from "../framework/case.ts";
import { consume, publishAll } from "../support/adapter.ts";
import { Arrivals, jobOf } from "../support/job.ts";
import { RECEIVER, SENDER, Sites } from "../support/sites.ts";
import { aloneMegabytes, cpuSeconds, peakMegabytes, processTree, residentMegabytes, sum } from "../support/usage.ts";
import { Vessel } from "../support/vessel.ts";

const VESSELS = 1000;
/** Two heartbeats of every link. */
const IDLE_SECONDS = 20;
const LIVE = { vessels: 200, perSecond: 26, seconds: 10 };
/** Enough to fill the window of each link's decoder at Central. */
const BACKLOG_BYTES = MIB / 4;
const TO_FLEET = { source: { adapter: SENDER }, broadcast: { topic: "fleet.charts", vessel: Area.WIDE } };

export default defineCase({
  title: "1,000 vessels, each with its own mutual TLS link to one Central",
  limitMs: 600_000,
  async *run(bench) {
    await using sites = new Sites();
    const imos = Array.from({ length: VESSELS }, (_, n) => String(9_000_000 + n));
    // Here the whole fleet dials from one address.
    const settings = { maxConnections: String(2 * VESSELS), maxHandshakes: String(2 * VESSELS) };
    const central = await sites.start("central", { tls: true, processes: ["up"], vessels: imos, settings });
    for (const imo of imos) await certify(central, `vessel:${imo}`, join(sites.folder, imo));
    const unlinked = residentMegabytes(central.pid("router"));

    const chart = Buffer.alloc(MIB, Buffer.concat(bench.lines));
    const greeting = Buffer.from("hello");
    const [copies, body] = [await storeGrowth(central, greeting), await storeGrowth(central, chart)];
    yield row("A broadcast of 5 bytes: store growth for each vessel", "B", copies / VESSELS);
    yield row("A broadcast of 1 MiB: store growth ÷ its size", "×", body / MIB, { below: 2 }, "below 2 is one copy");

    bench.log("linking, and delivering the broadcasts");
    const upstream = central.url("sync").replace("http:", "https:");
    const vessels: Vessel[] = [];
    const deliveries: Promise<void>[] = [];
    for (const imo of imos) {
      const vessel = new Vessel(`vessel:${imo}`, join(sites.folder, imo), upstream);
      vessels.push(vessel);
      deliveries.push(vessel.receive(new Arrivals(jobOf([greeting, chart]))));
      await sleep(0);
    }
    await Promise.all(deliveries);

    bench.log("a backlog from each vessel");
    const backlog = bench.lines.slice(0, Math.ceil((BACKLOG_BYTES * bench.lines.length) / sizeOf(bench.lines)));
    const cost = await routerSeconds(central, VESSELS * backlog.length, async () => {
      for (const vessel of vessels) await vessel.send(backlog);
    });
    yield row("Backlogs: the Router's processor time", "µs/msg", (1e6 * cost) / (VESSELS * backlog.length));
    yield await live(bench, central, vessels.slice(0, LIVE.vessels));

    const pids = processTree(central.pid("up"));
    const used = residentMegabytes(central.pid("router"));
    yield row("Memory of Central's five processes", "MB", aloneMegabytes(pids), { below: 1500 });
    yield row("Peak memory of its Router", "MB", peakMegabytes(central.pid("router")), { below: 1500 });
    yield row("Memory for a link that has carried data both ways", "kB", (1000 * (used - unlinked)) / VESSELS);

    bench.log("restarting Central");
    await central.kill();
    const killedMs = performance.now();
    await central.start();
    await allLinked(central);
    yield row("All back after kill -9 of Central", "s", (performance.now() - killedMs) / 1000, { atMost: 60 });
    yield row("The Router's processor time for that", "s", cpuSeconds(central.pid("router")));
    yield await idle(central);
    const quiet = residentMegabytes(central.pid("router"));
    yield row("Memory for a link that has carried nothing", "kB", (1000 * (quiet - unlinked)) / VESSELS);
    await routerSeconds(central, VESSELS, () => Promise.all(vessels.map((vessel) => vessel.send([greeting]))));
  },
});

function sizeOf(lines: readonly Buffer[]): number {
  return sum(lines.map(({ length }) => length));
}

async function storeGrowth(central: Site, body: Buffer): Promise<number> {
  const usedBytes = async (): Promise<number> => Number((await central.status()).store?.usedBytes);
  const before = await usedBytes();
  await publishAll(central.router, TO_FLEET, jobOf([body]));
  return (await usedBytes()) - before;
}

/** What it costs Central's Router to take `count` messages from the fleet and hand them to a consumer. */
async function routerSeconds(central: Site, count: number, send: () => Promise<unknown>): Promise<number> {
  let received = 0;
  const sink = {
    get complete() {
      return received >= count;
    },
    take: () => void received++,
  };
  const consumer = await consume(central.router, RECEIVER, sink);
  const before = cpuSeconds(central.pid("router"));
  await Promise.all([send(), consumer.done]);
  const seconds = cpuSeconds(central.pid("router")) - before;
  const depths = (await central.status()).adapters.flatMap(({ inboxes }) => inboxes.map(({ depth }) => Number(depth)));
  if (received + sum(depths) !== count) throw new Error(`${count} were sent, and ${received + sum(depths)} arrived`);
  return seconds;
}

/** Each vessel publishes twice a second, and no two at the same moment. */
async function live(bench: Bench, central: Site, vessels: Vessel[]): Promise<Row> {
  const [turns, each] = [2 * LIVE.seconds, LIVE.perSecond / 2];
  const job = jobOf(bench.lines);
  const startMs = performance.now();
  const sail = async (vessel: Vessel, place: number): Promise<void> => {
    for (let turn = 0; turn < turns; turn++) {
      await sleep(startMs + 500 * (turn + place / vessels.length) - performance.now());
      await vessel.send(Array.from({ length: each }, (_, index) => job.body(turn * each + index)));
    }
  };
  const count = vessels.length * turns * each;
  const seconds = await routerSeconds(central, count, () => Promise.all(vessels.map(sail)));
  const note = `${vessels.length} of the vessels each send ${LIVE.perSecond} messages a second`;
  return row("Live traffic: the Router's processor time", "µs/msg", (1e6 * seconds) / count, undefined, note);
}

async function allLinked(central: Site): Promise<void> {
  const linked = async (): Promise<boolean> => (await central.status()).links.filter(({ up }) => up).length === VESSELS;
  await until(linked, { timeoutMs: 180_000, everyMs: 500, what: "every vessel to be linked" });
}

async function idle(central: Site): Promise<Row> {
  const pids = processTree(central.pid("up"));
  await sleep(5000);
  const before = sum(pids.map(cpuSeconds));
  await sleep(IDLE_SECONDS * 1000);
  const share = (100 * (sum(pids.map(cpuSeconds)) - before)) / IDLE_SECONDS;
  const { links } = await central.status();
  const dropped = links.filter(({ up, stateAgeMs }) => !up || stateAgeMs < IDLE_SECONDS * 1000).length;
  if (dropped > 0) throw new Error(`${dropped} links dropped while idle`);
  return row("Central's processes, idle", "% of a core", share, { below: 10 });
}
