import { randomBytes } from "node:crypto";
import { beforeAll, expect, it } from "vitest";
import { drain, type Site, send, sendAll } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { crossed, nextNotice, numbered, offline } from "./helpers.ts";

const mesh = useMesh();
let central: Site;
let vessel: Site;

beforeAll(async () => {
  ({ central, vessel } = await mesh.pair(
    { adapters: ["office", { Name: "small", Limits: { MaxDepth: 5 } }], settings: { maxBody: "64KiB" } },
    { adapters: ["sensors"] },
  ));
});

const up = (body, fields?) => send(vessel, "sensors", "central/office", body, fields);

it("a message over the next site's limit gives one OVERFLOW notice and costs no airtime, and the rest flow", async () => {
  await offline(vessel);
  await up("before");
  const id = await up(randomBytes(500_000), { requestFeedback: true });
  await up("after");
  vessel.relay.resetCounts();
  vessel.relay.restore();
  expect(await nextNotice(vessel, "sensors")).toMatchObject({ cause: "OVERFLOW", originalId: id });
  expect(await crossed(vessel, central, "office")).toEqual(["before", "after"]);
  expect(await drain(vessel, "sensors", { inbox: "feedback" })).toEqual([]);
  expect(vessel.relay.bytes.total).toBeLessThan(10_000);
});

it("a full inbox holds up no other", async () => {
  await sendAll(vessel, "sensors", "central/small", numbered(5));
  const id = await send(vessel, "sensors", "central/small", "one too many", { requestFeedback: true });
  await sendAll(vessel, "sensors", "central/office", numbered(100));
  expect(await crossed(vessel, central, "office")).toEqual(numbered(100));
  expect(await nextNotice(vessel, "sensors")).toMatchObject({ cause: "OVERFLOW", originalId: id, site: "central" });
  expect(await crossed(vessel, central, "small")).toEqual(numbered(5));
});
