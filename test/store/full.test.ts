import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { PAGE_BYTES } from "../../lib/sqlite/database.ts";
import { MIB } from "../../lib/units.ts";
import { alarm, crossed, LEAN, nextNotice, numbered, offline, texts } from "../link/helpers.ts";
import { zero } from "../support/damage.ts";
import { direct, type Site, send, sendAll, until } from "../support/index.ts";
import { needsSmallDisks, SmallDisk } from "../support/small-disk.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let central: Site;

beforeAll(async () => {
  central = await mesh.site("central", { adapters: ["office"] });
});

/** Sends until the first refusal, and gives the bodies that were accepted. */
async function fill(vessel: Site, priority: Priority) {
  const accepted = [];
  while (accepted.length < 10_000) {
    const bodies = [100, 100, 3000, 12_000, 60_000].map((size) => randomBytes(size / 2).toString("hex"));
    const messages = bodies.map((body) => direct("sensors", "central/office", body, { priority }));
    const { results } = await vessel.router.call
      .publishBatch({ messages })
      .catch((refusal) => ({ results: bodies.map(() => ({ refusal })) }));
    accepted.push(...bodies.filter((_body, index) => results[index].refusal === undefined));
    const refusal = results.find((result) => result.refusal)?.refusal;
    if (refusal) return { accepted, refusal };
  }
  throw new Error("nothing was refused");
}

const refusedFor = (phrase) => ({ reason: "STORE_FULL", message: expect.stringContaining(phrase) });

async function expectDelivered(vessel: Site, bodies: string[]) {
  vessel.relay.restore();
  const arrived = await crossed(vessel, central, "office");
  expect([arrived.length, arrived.every((body, index) => body === bodies[index])]).toEqual([bodies.length, true]);
}

async function fillsAndEmpties(vessel: Site, phrase: string) {
  await offline(vessel);
  await send(vessel, "sensors", `${vessel.name}/sensors`, "to acknowledge");
  const asks = { requestFeedback: true, priority: Priority.HIGH };
  const doomed = await send(vessel, "sensors", "central/nobody", "?", asks);
  const backlog = [];
  for (const priority of [Priority.LOW, Priority.NORMAL, Priority.HIGH]) {
    const { accepted, refusal } = await fill(vessel, priority);
    expect(accepted.length).toBeGreaterThan(0);
    expect(refusal).toMatchObject(refusedFor(phrase));
    backlog.push(accepted);
  }
  await alarm(vessel, "store-full");
  const full = (await vessel.status()).store;
  expect(await texts(vessel, "sensors")).toEqual(["to acknowledge"]);

  // On a line this slow the notice comes back while the store is still full.
  vessel.relay.setProfile({ roundTripMs: 10, bitsPerSecond: 100_000 });
  vessel.relay.restore();
  expect(await nextNotice(vessel, "sensors")).toMatchObject({ cause: "BAD_APP", originalId: doomed });
  await expect(send(vessel, "sensors", "central/office", "", { priority: Priority.LOW })).rejects.toThrow(phrase);
  vessel.relay.setProfile("lan");
  vessel.relay.cut();
  await expectDelivered(vessel, backlog.reverse().flat());
  await until(async () => (await vessel.status()).store.fileBytes < full.usedBytes / 4n);
  await send(vessel, "sensors", "central/office", "room again", { priority: Priority.LOW });
  await expectDelivered(vessel, ["room again"]);
  expect((await vessel.status()).alarms).toEqual([]);
}

it("a full quota refuses low priority first, lets acknowledgements and notices pass, and empties again", async () => {
  const options = { above: central, processes: LEAN, adapters: ["sensors"], settings: { quota: "4MiB" } };
  const vessel = await mesh.site("vessel:1", options);
  await fillsAndEmpties(vessel, "--quota");
  await vessel.kill();
});

describe.skipIf(!needsSmallDisks())("on a disk of 12 MB", () => {
  let disk: SmallDisk;
  let vessel: Site;

  beforeAll(async () => {
    vessel = await mesh.prepare("vessel:2", { above: central, adapters: ["sensors"] });
    disk = await SmallDisk.mount(join(vessel.root, "data"), 12);
    vessel.launcher = disk.inside;
    await vessel.start();
    await vessel.linked();
  });
  afterAll(() => disk.close());

  it("the store stops short of filling it, and does as at its quota", () => fillsAndEmpties(vessel, "free disk space"));

  it.each([
    ["while the site runs", async () => disk.fill()],
    [
      "while the site is stopped",
      async () => {
        await vessel.stop();
        disk.fill();
        await vessel.start();
      },
    ],
  ])("when another program takes the last byte %s, senders are refused and the backlog drains", async (_when, take) => {
    await offline(vessel);
    const backlog = numbered(3000).map((text) => text.padEnd(300));
    await sendAll(vessel, "sensors", "central/office", backlog);
    await take();
    const { accepted, refusal } = await fill(vessel, Priority.NORMAL);
    expect(refusal).toMatchObject(refusedFor("disk"));
    await expectDelivered(vessel, [...backlog, ...accepted]);
    disk.unfill();
    await until(async () => (await vessel.status()).alarms.length === 0 && disk.freeBytes > 10 * MIB);
    await send(vessel, "sensors", "central/office", "room again");
    await expectDelivered(vessel, ["room again"]);
  });

  it("a damaged store is repaired whole, though there is no room for two", async () => {
    await offline(vessel);
    const { accepted } = await fill(vessel, Priority.NORMAL);
    await vessel.stop("router");
    zero(disk.path("router.db"), 0, PAGE_BYTES);
    disk.fill(2 * MIB);
    await vessel.start("router");
    expect((await alarm(vessel, "store-damaged")).detail).toContain("no room for a copy");
    await expectDelivered(vessel, accepted);
  });
});
