import { cpSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { drain, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { alarm, crossed, drained, LEAN, numbered, offline } from "./helpers.ts";

const mesh = useMesh();
const sites = {};

beforeAll(async () => {
  Object.assign(
    sites,
    await mesh.pair({ processes: LEAN, adapters: ["office"] }, { processes: LEAN, adapters: ["sensors"] }),
  );
});

async function exchange(name: string, count: number) {
  const { central, vessel } = sites;
  const bodies = numbered(count, name);
  await Promise.all([
    sendAll(vessel, "sensors", "central/office", bodies),
    sendAll(central, "office", "vessel:1/sensors", bodies),
  ]);
  expect(await crossed(vessel, central, "office")).toEqual(bodies);
  expect(await crossed(central, vessel, "sensors")).toEqual(bodies);
}

async function copyData(from, to: string) {
  await from.stop();
  cpSync(join(from.root, "data"), join(to, "data"), { recursive: true });
}

async function resetIsLogged() {
  const logs = () => [...sites.central.logs, ...sites.vessel.logs];
  await until(() =>
    logs().some(({ level, msg }) => level >= 40 && /wiped|restored|reset/.test(msg) && /store/.test(msg)),
  );
}

function forgetLogs() {
  for (const site of Object.values(sites)) site.logs.length = 0;
}

describe.each(["vessel", "central"])(
  "every new message is delivered, and the reset is logged, when the %s's data",
  (name) => {
    it("is wiped", async () => {
      const site = sites[name];
      await exchange("before", 50);
      await site.kill();
      site.remove("data");
      forgetLogs();
      await site.start();
      await exchange("after", 5);
      await resetIsLogged();
    });

    it("is restored from an old copy", async () => {
      const site = sites[name];
      const old = join(mesh.folder, `old-${name}`);
      await copyData(site, old);
      await site.start();
      await exchange("since", 50);
      await site.kill();
      site.remove("data");
      cpSync(old, site.root, { recursive: true });
      forgetLogs();
      await site.start();
      await exchange("after", 5);
      await resetIsLogged();
    });
  },
);

/** Starts a second `vessel:1`, and checks that the first keeps its link while the second keeps its backlog. */
async function startTwin(copied: boolean) {
  const { central, vessel } = sites;
  const twin = await mesh.prepare("vessel:1", { above: central, processes: LEAN, adapters: ["sensors"] });
  if (copied) await copyData(vessel, twin.root);
  await vessel.start();
  await vessel.linked();
  const dials = vessel.relay.dials;
  await twin.start();
  await twin.knows("sensors");
  await sendAll(twin, "sensors", "central/office", numbered(20, "twin"));
  for (const site of [central, twin]) expect((await alarm(site, "duplicate-site")).detail).toContain("vessel:1");
  await exchange("first", 20);
  expect(vessel.relay.dials).toBe(dials);
  expect(await twin.link()).toMatchObject({ up: false, waiting: 20n });
  return twin;
}

it("two vessels from one copied folder get one steady link and an alarm, and lose nothing", async () => {
  const { central, vessel } = sites;
  const twin = await startTwin(true);
  await offline(vessel);
  await drained(twin);
  expect((await drain(central, "office")).map(textOf)).toEqual(numbered(20, "twin"));
  await twin.kill();
  vessel.relay.restore();
  await exchange("again", 20);
});

it("so do two that claim one id, and the second gets through as soon as it has its own", async () => {
  const { central } = sites;
  const twin = await startTwin(false);
  await twin.stop();
  central.writeVessel("2");
  twin.settings.site = "vessel:2";
  await twin.start();
  await drained(twin);
  expect((await drain(central, "office")).map(textOf)).toEqual(numbered(20, "twin"));
  await until(async () => (await central.status()).alarms.length === 0);
});
