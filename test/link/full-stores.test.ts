import { randomBytes } from "node:crypto";
import { describe, expect, it } from "vitest";
import { Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { MIB } from "../../lib/units.ts";
import { QUICK, receive, send, until } from "../support/index.ts";
import { testMesh } from "../support/use-mesh.ts";
import { LEAN, offline } from "./helpers.ts";

const SMALL = { processes: LEAN, adapters: ["app"], settings: { quota: "2MiB" } };
const ROOMY = { processes: LEAN, adapters: ["app"] };
const LOW = { priority: Priority.LOW };
/** Slow enough that the sender hears of a full store in the middle of a message. */
const profile = { roundTripMs: 20, bitsPerSecond: 8_000_000 };

describe.concurrent("a full store does not hold a link for ever", () => {
  it("when the part of a large message is what fills it", async ({ onTestFinished }) => {
    const { central, vessel } = await testMesh(QUICK, onTestFinished).pair(SMALL, { ...ROOMY, profile });
    const body = randomBytes(4 * MIB);
    await send(vessel, "app", "central/app", body);
    await until(() => vessel.relay.bytes.up > 2.5 * MIB);
    vessel.relay.cut();
    expect(body.equals((await receive(central, "app"))[0].body)).toBe(true);
  });

  it("when the parts that several vessels are sending pass its last limit", async ({ onTestFinished }) => {
    const mesh = testMesh({ ...QUICK, maxBody: "10MiB" }, onTestFinished);
    const profile = { roundTripMs: 20, bitsPerSecond: 24_000_000 };
    const central = await mesh.site("central", { ...SMALL, adapters: ["a1", "a2", "a3", "a4"] });
    const vessels = await Promise.all(
      [1, 2, 3, 4].map((n) => mesh.site(`vessel:${n}`, { ...ROOMY, above: central, profile })),
    );
    await Promise.all(vessels.map((vessel) => vessel.linked()));
    const body = randomBytes(10 * MIB);
    const arrivals = vessels.map(async (vessel, index) => {
      await send(vessel, "app", `central/a${index + 1}`, body);
      return body.equals((await receive(central, `a${index + 1}`))[0].body);
    });
    expect(await Promise.all(arrivals)).toEqual([true, true, true, true]);
  });

  it("when each end is full of what waits for the other", async ({ onTestFinished }) => {
    const mesh = testMesh({ ...QUICK, maxBody: "16KiB" }, onTestFinished);
    // What is in flight must be small beside the quota, or an inbox would overflow.
    const slow = { roundTripMs: 20, bitsPerSecond: 2_000_000 };
    const { central, vessel } = await mesh.pair(SMALL, { ...SMALL, profile: slow });
    await offline(vessel);
    const fill = async (from, to) => {
      let count = 0;
      const sendOne = () => send(from, "app", `${to.name}/app`, randomBytes(12_000), LOW);
      while (await sendOne().then(Boolean, (error) => void expect(error.reason).toBe("STORE_FULL"))) count++;
      return count;
    };
    const [up, down] = await Promise.all([fill(vessel, central), fill(central, vessel)]);
    const arrivals = Promise.all([receive(central, "app", up), receive(vessel, "app", down)]);
    vessel.relay.restore();
    expect((await arrivals).map(({ length }) => length)).toEqual([up, down]);
    expect(Math.min(up, down)).toBeGreaterThan(50);
  });
});
