import { readFileSync } from "node:fs";
import { beforeAll, expect, it } from "vitest";
import { sleep } from "../../lib/clock.ts";
import { telemetry } from "../../lib/relay/telemetry.ts";
import { drain, type Site, send, sendAll, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { crossed, drained, nextNotice, offline, texts } from "./helpers.ts";

const mesh = useMesh();
let central: Site;
let vessel: Site;

beforeAll(async () => {
  ({ central, vessel } = await mesh.pair({ adapters: ["office"] }, { adapters: ["sensors"] }));
});

// REPLAY_FILE=FILE carries that file's lines instead.
it("a backlog arrives whole, once and in order through ten cuts and kill -9 of each site", async () => {
  const file = process.env.REPLAY_FILE ?? vessel.write("telemetry.jsonl", `${telemetry(15_668).join("\n")}\n`);
  const expected = readFileSync(file, "utf8");
  const count = expected.trimEnd().split("\n").length;
  await offline(vessel);
  expect((await vessel.cli(["send", "--from", "sensors", "--to", "central/office", "--lines", file])).code).toBe(0);
  const receiver = central.cli(["receive", "--as", "office", "--count", String(count)]);
  await until(async () => (await central.status()).adapters[0].inboxes[0].consumers === 1);

  // Each fault strikes while data is on its way, and the line is slow enough for all twelve to find some.
  const { relay } = vessel;
  relay.setProfile({ roundTripMs: 20, bitsPerSecond: 1_000_000 });
  relay.restore();
  for (let fault = 1; fault <= 12; fault++) {
    const bytes = relay.bytes.up;
    await until(() => relay.bytes.up > bytes + count / 2, { everyMs: 2 });
    await sleep(10 * fault);
    if (fault === 4) await vessel.restart();
    else if (fault === 8) await central.restart();
    else relay.cut();
  }
  expect((await vessel.link()).waiting).toBeGreaterThan(0n);
  relay.setProfile("lan");

  const { code, stdout } = await receiver;
  expect(code).toBe(0);
  expect(stdout === expected).toBe(true);
  expect(await crossed(vessel, central, "office")).toEqual([]);
});

/** Sends from the vessel all through `work`, and checks that everything arrived once and in order. */
async function underTraffic(work: () => Promise<void>) {
  const sent = [];
  let working = true;
  const traffic = (async () => {
    for (; working; await sleep(10)) {
      const bodies = Array.from({ length: 20 }, (_, index) => String(sent.length + index));
      await sendAll(vessel, "sensors", "central/office", bodies);
      sent.push(...bodies);
    }
  })();
  const flowing = async () => {
    const before = sent.length;
    await until(() => sent.length > before + 40);
  };
  await flowing();
  await work()
    .finally(flowing)
    .finally(() => {
      working = false;
    });
  await traffic;
  expect(await crossed(vessel, central, "office")).toEqual(sent);
}

it("without the Registry, the Router works and boots from its snapshot", async () => {
  await underTraffic(async () => {
    await Promise.all([vessel.kill("registry"), central.kill("registry")]);
    await Promise.all([vessel.restart("router"), central.restart("router")]);
  });
  central.writeAdapter("late");
  await Promise.all([vessel.start("registry"), central.start("registry")]);
  await central.knows("late");
  await send(vessel, "sensors", "central/late", "hello");
  expect(await texts(central, "late")).toEqual(["hello"]);
});

it("without Feedback, failures wait in the Router, through its restart too", async () => {
  await underTraffic(async () => {
    await central.kill("feedback");
    const id = await send(vessel, "sensors", "central/nobody", "lost?", { requestFeedback: true });
    await until(async () => (await central.status()).store.failuresWaiting === 1n);
    await central.restart("router");
    await central.start("feedback");
    expect(await nextNotice(vessel, "sensors")).toMatchObject({ cause: "BAD_APP", originalId: id, site: "central" });
  });
  await drained(central, "vessel:1");
  expect(await drain(vessel, "sensors", { inbox: "feedback" })).toEqual([]);
  expect((await central.feedback.call.listFailures({})).entries).toHaveLength(1);
});

it("without the Router, senders get UNAVAILABLE and retry", async () => {
  await underTraffic(async () => {
    await vessel.kill("router");
    await expect(send(vessel, "sensors", "central/office", "refused")).rejects.toMatchObject({ code: "UNAVAILABLE" });
    await vessel.start("router");
  });
});

it("SIGTERM under traffic loses nothing, and exits 0", async () => {
  await underTraffic(async () => {
    expect(await Promise.all([vessel.stop(), central.stop()])).toEqual([
      [0, 0, 0],
      [0, 0, 0],
    ]);
    await Promise.all([vessel.start(), central.start()]);
  });
});
