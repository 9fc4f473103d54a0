import { sleep } from "../../lib/clock.ts";
import type { GivenSettings } from "../../lib/settings.ts";
import { DAY_MS } from "../../lib/units.ts";
import type { Site } from "../../test/support/index.ts";
import { defineCase, type Row, row } from "../framework/case.ts";
import { carry, openLink, Sites } from "../support/sites.ts";

/** The first dials and the handshake happen once, so the count starts after them. */
const SETTLE_MS = 30_000;
/** A whole number of heartbeats. */
const WINDOW_MS = 120_000;

interface Variant {
  name: string;
  state: "linked" | "unanswered" | "unregistered";
  tls?: boolean;
  settings?: GivenSettings;
}

const VARIANTS: Variant[] = [
  { name: "An idle link", state: "linked" },
  { name: "An idle link, TLS", state: "linked", tls: true },
  { name: "An idle link, TLS, --heartbeat 2m", state: "linked", tls: true, settings: { heartbeat: "2m" } },
  { name: "Dials that nothing answers, TLS", state: "unanswered", tls: true },
  { name: "A vessel that is not registered, TLS", state: "unregistered", tls: true },
];

async function measure({ name, state }: Variant, central: Site, vessel: Site): Promise<Row> {
  const { relay } = vessel;
  if (state === "unregistered") central.remove("config/drex-central/vessels/1.json");
  if (state === "linked") await openLink(vessel);
  else if (state === "unanswered") relay.blackhole();
  else relay.restore();
  await sleep(SETTLE_MS);
  relay.resetCounts();
  await sleep(WINDOW_MS);
  const megabytesADay = (relay.bytes.total * (DAY_MS / WINDOW_MS)) / 1e6;
  if ((await vessel.link()).up !== (state === "linked")) throw new Error(`${name}: the link was in the wrong state`);
  // It must still be able to carry a message. The restart saves waiting for the next dial.
  central.writeVessel("1");
  relay.restore();
  if (state === "unanswered") await vessel.restart("router");
  await carry(vessel, central, [Buffer.from(name)]);
  return row(name, "MB/day", megabytesADay, { atMost: 1 });
}

export default defineCase({
  title: `A quiet link over vsat: ${WINDOW_MS / 1000} s, scaled to a day`,
  waits: true,
  limitMs: 600_000,
  async run(bench) {
    await using sites = new Sites();
    const measuring = VARIANTS.map(async (variant) => {
      const { tls, settings } = variant;
      const { central, vessel } = await bench.inTurn(() => sites.pairOver("vsat", { tls, settings }));
      return measure(variant, central, vessel);
    });
    return Promise.all(measuring);
  },
});
