import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { telemetryStream } from "../../lib/relay/telemetry.ts";
import { drain, type Mesh, type Site, send, sendAll } from "../support/index.ts";

const VESSELS = [
  { imo: "9000001", Name: "Northern Light", profile: "vsat", perSecond: 26 },
  { imo: "9000002", Name: "Southern Cross", profile: "leo", perSecond: 40 },
  { imo: "9000003", Name: "Grey Heron", profile: "vsat", perSecond: 10 },
  { imo: "9000004", Name: "Polar Tern", profile: "iridium", perSecond: 10 },
] as const;

const take = (stream, count): string[] => Array.from({ length: count }, () => stream.next().value);

/** Four vessels, Central and the cloud as real processes, played until each page has something to show. */
export async function stageFleet(mesh: Mesh, seconds: number): Promise<{ central: Site; vessels: Site[] }> {
  const processes = ["registry", "router", "feedback", "gateway"] as const;
  const cloud = await mesh.site("cloud", { processes: ["registry", "router"] });
  const central = await mesh.site("central", {
    above: cloud,
    settings: { tenant: "northwind", maxAttempts: "3" },
    adapters: ["office", "telemetry", "purchasing", "crewing"],
    processes: [...processes],
  });
  const vessels: Site[] = [];
  for (const { imo, Name, profile } of VESSELS) {
    const own = vessels.length === 0 ? [...processes] : processes.slice(0, 2);
    const adapters = ["sensors", "bridge", "stores"];
    vessels.push(await mesh.site(`vessel:${imo}`, { above: central, profile, adapters, processes: own }));
    central.writeVessel(imo, { Name });
  }
  await Promise.all(vessels.map((vessel) => vessel.linked()));
  await provokeFailures(central, vessels[0]);
  central.write("config/drex-shared/adapters/weather.json", '{\n  "Name": "weather",\n  "Ver": "1.2.0",\n}\n');

  const [first, , cutOff, slow] = vessels;
  const streams = vessels.map(({ port }) => telemetryStream(port));
  for (let second = 0; second < seconds; second++) {
    if (second === Math.floor(seconds * 0.3)) first.relay.refuse();
    if (second === Math.floor(seconds * 0.6)) first.relay.restore();
    if (second === Math.floor(seconds * 0.4)) {
      cutOff.relay.refuse();
      await sendAll(central, "office", `${cutOff.name}/bridge`, take(streams[2], 340));
      await send(central, "office", `${cutOff.name}/bridge`, "Divert to Bergen", { correlationId: "voyage-41" });
      await sendAll(slow, "sensors", "central/telemetry", take(streams[3], 250 * seconds));
    }
    const reports = vessels.map((vessel, index) =>
      sendAll(vessel, "sensors", "central/telemetry", take(streams[index], VESSELS[index].perSecond)),
    );
    await Promise.all([...reports, drain(central, "telemetry"), sleep(1000)]);
  }
  return { central, vessels };
}

async function provokeFailures(central: Site, vessel: Site): Promise<void> {
  const order = JSON.stringify({ part: "Fuel injector", number: "FI-2231", quantity: -4, port: "NOBGO" }, null, 2);
  const fields = { contentType: "application/json", correlationId: "order-5521", headers: { department: "engine" } };
  await sendAll(vessel, "bridge", "central/noon-reports", Array(5).fill('{"fuel":41.2}'));
  await sendAll(vessel, "bridge", "central/crewing", Array(12).fill('{"onBoard":21}'));
  await send(central, "office", "vessel:9000009/bridge", "Confirm your ETA");
  await send(central, "office", "central/office", "Stale forecast", { ttlMs: 1n });
  await send(vessel, "stores", "central/purchasing", order, fields);
  for (const reason of ["the ERP did not answer in 30 s", "the ERP answered 503", "quantity must be above zero"]) {
    const { consumerId, deliveries } = await central.router.call.fetch(
      { adapter: "purchasing", waitMs: 30_000 },
      { timeoutMs: 45_000 },
    );
    const settlement = { tags: [deliveries[0].tag], outcome: Outcome.RETRY, reason };
    await central.router.call.settle({ consumerId, settlements: [settlement] });
  }
}
