import { randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { LinkState } from "../../gen/fairlead/v1/status_pb.ts";
import { QUICK, receive, send, sendAll, setFaults, until } from "../support/index.ts";
import { testMesh } from "../support/use-mesh.ts";
import { crossed, LEAN, numbered, texts } from "./helpers.ts";

const ASHORE = { processes: LEAN, adapters: ["office", "filler"] };
const ABOARD = { processes: LEAN, adapters: ["sensors"] };

describe.concurrent("a link comes back by itself", () => {
  it("after 200 cuts, in the handshake and after it", { timeout: 300_000 }, async ({ onTestFinished }) => {
    const { central, vessel } = await testMesh({ ...QUICK, redial: "100ms" }, onTestFinished).pair(ASHORE, ABOARD);
    const { relay } = vessel;
    const sent = numbered(2000);
    for (let cut = 0; cut < 200; cut++) {
      const cutting = relay.cutAfter(1 + ((cut * 37) % 900));
      const bodies = sent.slice(10 * cut, 10 * cut + 10);
      const filler = () => send(vessel, "sensors", "central/filler", randomBytes(1000));
      await Promise.all([
        sendAll(vessel, "sensors", "central/office", bodies),
        sendAll(central, "office", "vessel:1/sensors", bodies),
      ]);
      await Promise.all([filler(), cutting]);
    }
    expect(await crossed(vessel, central, "office")).toEqual(sent);
    expect(await crossed(central, vessel, "sensors")).toEqual(sent);
  });

  it("with a round trip of 5 s", async ({ onTestFinished }) => {
    const profile = { roundTripMs: 5000, bitsPerSecond: 64_000 };
    const { central, vessel } = await testMesh({}, onTestFinished).pair(ASHORE, { ...ABOARD, profile });
    await send(vessel, "sensors", "central/office", "from afar");
    expect(await texts(central, "office")).toEqual(["from afar"]);
    expect(vessel.relay.dials).toBeLessThanOrEqual(2);
  });

  it("when it is half-open in either direction or both, and when dials go unanswered", async ({ onTestFinished }) => {
    const { central, vessel } = await testMesh({ ...QUICK, heartbeat: "400ms" }, onTestFinished).pair(ASHORE, ABOARD);
    for (const direction of ["up", "down", "both"]) {
      await vessel.linked();
      vessel.relay.silence(direction);
      await Promise.all([
        send(vessel, "sensors", "central/office", direction),
        send(central, "office", "vessel:1/sensors", direction),
      ]);
      expect(await crossed(vessel, central, "office")).toEqual([direction]);
      expect(await crossed(central, vessel, "sensors")).toEqual([direction]);
    }
    const dials = vessel.relay.dials;
    vessel.relay.blackhole();
    await until(
      async () => !(await vessel.link()).up && !(await central.link("vessel:1")).up && vessel.relay.dials > dials,
    );
    vessel.relay.restore();
    await vessel.linked();
  });

  it("after a boot with name lookup failing, Central down and then no file there", async ({ onTestFinished }) => {
    const mesh = testMesh(QUICK, onTestFinished);
    const central = await mesh.prepare("central", ASHORE);
    const vessel = await mesh.prepare("vessel:1", { ...ABOARD, above: central });
    central.remove("config/drex-central/vessels/1.json");
    vessel.settings.upstream = `http://central.test:${vessel.relay.port}`;
    await setFaults(vessel, { lookupFails: true });
    await vessel.start();
    await vessel.knows("sensors");
    await send(vessel, "sensors", "vessel:1/sensors", "aboard");
    await send(vessel, "sensors", "central/office", "ashore");
    expect(await texts(vessel, "sensors")).toEqual(["aboard"]);
    await until(async () => (await vessel.link()).reason.includes("central.test"));
    await setFaults(vessel, {});
    await until(() => vessel.relay.dials > 1);
    await central.start();
    await until(async () => (await vessel.link()).state === LinkState.REFUSED);
    expect((await vessel.link()).waiting).toBe(1n);
    central.writeVessel("1");
    expect(await crossed(vessel, central, "office")).toEqual(["ashore"]);
  });

  it("and a large message goes on where it was, also after kill -9 of either end", async ({ onTestFinished }) => {
    const profile = { roundTripMs: 20, bitsPerSecond: 8_000_000 };
    const { central, vessel } = await testMesh(QUICK, onTestFinished).pair(ASHORE, { ...ABOARD, profile });
    const body = randomBytes(6 * 1024 * 1024);
    await send(vessel, "sensors", "central/office", body);
    const faults = [() => vessel.relay.cut(), () => vessel.restart("router"), () => central.restart("router")];
    for (const [index, fault] of faults.entries()) {
      await until(() => vessel.relay.bytes.up > (0.5 + 0.15 * index) * body.length, { everyMs: 2 });
      await fault();
    }
    expect(body.equals((await receive(central, "office"))[0].body)).toBe(true);
    // A fault costs what was in flight. Starting over even once would cost half as much again.
    expect(vessel.relay.bytes.total).toBeLessThan(1.4 * body.length);
  });
});
