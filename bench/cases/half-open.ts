import type { Direction } from "../../lib/relay/relay.ts";
import { until } from "../../test/support/index.ts";
import { type Bench, defineCase, type Row, row } from "../framework/case.ts";
import { carry, openLink, Sites } from "../support/sites.ts";

const SILENCES: [name: string, direction: Direction | "both"][] = [
  ["Silent toward Central", "up"],
  ["Silent toward the vessel", "down"],
  ["Silent both ways", "both"],
];

async function measure(bench: Bench, [name, direction]: (typeof SILENCES)[number]): Promise<Row> {
  await using sites = new Sites();
  const { central, vessel } = await bench.inTurn(() => sites.pairOver("vsat"));
  await openLink(vessel);
  vessel.relay.silence(direction);
  const startMs = performance.now();
  await Promise.all([carry(vessel, central, [Buffer.from("up")]), carry(central, vessel, [Buffer.from("down")])]);
  // The relay holds a connection until each end has closed it, and a silent one passes no close along.
  await until(() => vessel.relay.open === 1, { timeoutMs: 240_000, what: "both ends to drop the silent connection" });
  return row(name, "s", (performance.now() - startMs) / 1000, { atMost: 120 });
}

export default defineCase({
  title: "A half-open vsat link, until both ends have dropped it and a message has crossed each way",
  waits: true,
  limitMs: 600_000,
  run: (bench) => Promise.all(SILENCES.map((silence) => measure(bench, silence))),
});
