import { beforeAll, describe, expect, it } from "vitest";
import { Area, Cause, Inbox } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { LinkState } from "../../gen/fairlead/v1/status_pb.ts";
import { parseAddress } from "../../lib/address.ts";
import { failureOf } from "../support/failures.ts";
import { drain, publishAll, receive, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const ADAPTERS = "config/drex-shared/adapters";
const ASKS = { requestFeedback: true, messageId: "mine", correlationId: "talk" };
const mesh = useMesh();
let central: Site;
let vessel: Site;

beforeAll(async () => {
  const adapters = [
    "app",
    "idle",
    { Name: "mute", Direct: undefined },
    { Name: "small", Limits: { MaxDepth: 1 } },
    { Name: "listener", Broadcast: { Enable: true, Topics: ["news"] } },
  ];
  ({ central, vessel } = await mesh.pair(
    { adapters, settings: { maxBody: "10kB", drainTimeout: "1500ms" } },
    { adapters: ["app", { Name: "deaf", Direct: { Enable: true } }] },
  ));
});

/** The next notice for the sender's `app` is about this message, and the ledger of `where` has the same story. */
async function expectNotice(sender, id, to, cause, where, phrase) {
  const [message] = await receive(sender, "app", 1, { inbox: "feedback" });
  const failure = await failureOf(where, id);
  expect(failure).toMatchObject({ cause, site: where.name, detail: expect.stringMatching(phrase) });
  expect(message).toMatchObject({
    source: { site: where.name, adapter: "fairlead" },
    correlationId: "talk",
    body: { length: 0 },
    notice: {
      cause,
      detail: failure.detail,
      site: where.name,
      originalId: id,
      originalMessageId: "mine",
      originalTarget: parseAddress(to, "to"),
    },
  });
}

const inboxesOf = async (site, name) =>
  (await site.status()).adapters
    .find((each) => each.name === name)
    ?.inboxes.map(({ inbox, draining }) => [inbox, draining]);

describe("a failed direct message enters the ledger where it failed, and its sender gets a notice", () => {
  it.each([
    ["an unknown adapter", "central/nobody", {}, Cause.BAD_APP, /no adapter "nobody"/],
    ["an adapter without a direct inbox", "central/mute", {}, Cause.BAD_APP, /Direct.Enable/],
    ["an unknown vessel", "vessel:404/app", {}, Cause.BAD_SITE, /vessel:404/],
    ["a cloud that Central has not", "cloud/app", {}, Cause.BAD_SITE, /not linked to a cloud/],
    ["a body too large for Central", "central/app", { body: Buffer.alloc(20_000) }, Cause.OVERFLOW, /./],
  ])("for %s", async (_what, to, fields, cause, phrase) => {
    const id = await send(vessel, "app", to, "body", { ...ASKS, ...fields });
    const where = fields.body === undefined ? central : await Promise.any([central, vessel].map(holding(id)));
    await expectNotice(vessel, id, to, cause, where, phrase);
  });

  const holding = (id) => (site) => failureOf(site, id).then(() => site);

  it("for an unknown adapter of its own site, which is accepted first", async () => {
    const id = await send(vessel, "app", "vessel:1/nobody", "body", ASKS);
    await expectNotice(vessel, id, "vessel:1/nobody", Cause.BAD_APP, vessel, /nobody/);
  });

  it("for a full inbox", async () => {
    await send(vessel, "app", "central/small", "fits", ASKS);
    const id = await send(vessel, "app", "central/small", "body", ASKS);
    await expectNotice(vessel, id, "central/small", Cause.OVERFLOW, central, /full/);
    expect((await drain(central, "small")).map(textOf)).toEqual(["fits"]);
  });

  it("for a consumer that rejects it", async () => {
    const id = await send(vessel, "app", "central/app", "body", ASKS);
    await receive(central, "app", 1, { outcome: Outcome.REJECT });
    await expectNotice(vessel, id, "central/app", Cause.REJECTED, central, /reject/);
  });

  it("for a TTL that runs out in an inbox, behind a message that lives longer", async () => {
    await send(central, "app", "central/idle", "lasts", { ttlMs: 600_000n });
    const id = await send(central, "app", "central/idle", "body", { ...ASKS, ttlMs: 100n });
    await expectNotice(central, id, "central/idle", Cause.EXPIRED, central, /TTL/);
    expect((await drain(central, "idle")).map(textOf)).toEqual(["lasts"]);
  });

  it("for a TTL that runs out during its delay", async () => {
    const id = await send(vessel, "app", "central/app", "body", { ...ASKS, ttlMs: 100n, delayMs: 600_000n });
    await expectNotice(vessel, id, "central/app", Cause.EXPIRED, vessel, /TTL/);
  });

  it("for a TTL that runs out while the link is down", async () => {
    vessel.relay.refuse();
    await until(async () => !(await vessel.link()).up);
    const id = await send(vessel, "app", "central/app", "body", { ...ASKS, ttlMs: 100n });
    await expectNotice(vessel, id, "central/app", Cause.EXPIRED, vessel, /TTL/);
    vessel.relay.restore();
    await send(vessel, "app", "central/app", "afterwards");
    expect((await receive(central, "app")).map(textOf)).toEqual(["afterwards"]);
  });

  it("for a vessel that is removed while the message waits", async () => {
    central.writeVessel("sold");
    await until(() => central.link("vessel:sold"));
    const id = await send(central, "app", "vessel:sold/app", "body", ASKS);
    central.remove("config/drex-central/vessels/sold.json");
    await expectNotice(central, id, "vessel:sold/app", Cause.BAD_SITE, central, /vessel:sold/);
  });
});

it("gives no notice unasked, without a feedback inbox, for a broadcast or for a notice", async () => {
  const unasked = await send(vessel, "app", "central/nobody", "");
  const unheard = await send(vessel, "deaf", "central/nobody", "", ASKS);
  const broadcast = { topic: "news", central: Area.LOCAL };
  const [shouted] = await publishAll(vessel, [{ source: { adapter: "app" }, broadcast, requestFeedback: true }]);
  await receive(central, "listener", 1, { inbox: "broadcast", outcome: Outcome.REJECT });
  await send(vessel, "app", "central/nobody", "", ASKS);
  const [notice] = await receive(vessel, "app", 1, { inbox: "feedback", outcome: Outcome.REJECT });
  for (const id of [unasked, unheard, shouted]) await failureOf(central, id);
  await failureOf(vessel, notice.id);
  // Notices keep their order, so any that the above had caused would come before this one.
  const last = await send(vessel, "app", "central/nobody", "", ASKS);
  await expectNotice(vessel, last, "central/nobody", Cause.BAD_APP, central, /nobody/);
  expect(await drain(vessel, "app", { inbox: "feedback" })).toEqual([]);
});

describe("a change of registration", () => {
  it("lets an adapter send once it has a file, even one without an inbox", async () => {
    await expect(send(central, "late", "central/app", "")).rejects.toMatchObject({ reason: "UNREGISTERED" });
    await central.register({ Name: "late", Direct: undefined });
    await send(central, "late", "central/app", "hello");
    expect((await receive(central, "app")).map(textOf)).toEqual(["hello"]);
    expect(await inboxesOf(central, "late")).toEqual([]);
  });

  it("gives an adapter exactly the inboxes and topics that its file enables", async () => {
    const topics = (...Topics) => ({
      Name: "grows",
      Direct: { EnableFeedback: true },
      Broadcast: { Enable: true, Topics },
    });
    await central.register({ Name: "grows", Direct: { Enable: true } });
    expect(await inboxesOf(central, "grows")).toEqual([[Inbox.DIRECT, false]]);
    central.writeAdapter(topics("old"));
    await expect
      .poll(() => inboxesOf(central, "grows"))
      .toEqual([
        [Inbox.BROADCAST, false],
        [Inbox.FEEDBACK, false],
      ]);
    central.writeAdapter(topics("new"));
    const [old, fresh] = ["old", "new"].map((topic) => ({
      source: { adapter: "app" },
      broadcast: { topic, central: Area.LOCAL },
    }));
    await until(async () => (await central.router.call.explain({ message: fresh })).routes.length > 0);
    await publishAll(central, [old, fresh]);
    expect((await drain(central, "grows", { inbox: "broadcast" })).map(({ broadcast }) => broadcast.topic)).toEqual([
      "new",
    ]);
  });

  it("lets a disabled inbox drain, takes nothing new into it, and then removes it", async () => {
    // A site of its own, whose drain timeout cannot end the test's look at the inbox.
    const central = await mesh.site("central", { adapters: ["app", "closing"], settings: { drainTimeout: "1h" } });
    await sendAll(central, "app", "central/closing", ["one", "two"]);
    const { consumerId, deliveries } = await central.router.call.fetch({ adapter: "closing", limit: 2 });
    central.writeAdapter({ Name: "closing", Direct: { Enable: false } });
    await expect.poll(() => inboxesOf(central, "closing")).toEqual([[Inbox.DIRECT, true]]);
    const id = await send(central, "app", "central/closing", "too late", ASKS);
    const settlements = [{ tags: deliveries.map(({ tag }) => tag), outcome: Outcome.ACK }];
    expect((await central.router.call.settle({ consumerId, settlements })).unknownTags).toEqual([]);
    await expectNotice(central, id, "central/closing", Cause.BAD_APP, central, /no direct inbox/);
    await expect.poll(() => inboxesOf(central, "closing")).toEqual([]);
  });

  it("moves what a deleted adapter left to the ledger, body and all", async () => {
    await central.register("gone");
    const id = await send(central, "app", "central/gone", "left behind", ASKS);
    central.remove(`${ADAPTERS}/gone.json`);
    await expectNotice(central, id, "central/gone", Cause.BAD_APP, central, /gone/);
    const { entry } = await central.feedback.call.getFailure({ id: (await failureOf(central, id)).id });
    expect(textOf(entry.failure.message)).toBe("left behind");
    await expect.poll(() => inboxesOf(central, "gone")).toBeUndefined();
  });

  it("keeps a vessel out while it has no file at Central, loses nothing, and lets it in when the file appears", async () => {
    central.remove("config/drex-central/vessels/1.json");
    await until(async () => (await vessel.link()).state === LinkState.REFUSED);
    await sendAll(vessel, "app", "central/app", ["one", "two"]);
    expect(await vessel.link()).toMatchObject({ up: false, waiting: 2n, reason: expect.stringContaining("vessels") });
    expect(await drain(central, "app")).toEqual([]);
    central.write("config/drex-central/vessels/any name.json", { Imo: 1, Name: "Demo Site" });
    expect((await receive(central, "app", 2)).map(textOf)).toEqual(["one", "two"]);
  });
});

it("loses nothing while the Registry is killed under traffic, and takes up what changed meanwhile", async () => {
  const sent = [];
  let flowing = true;
  const traffic = (async () => {
    while (flowing) sent.push(await send(vessel, "app", "central/app", "under way"));
  })();
  const more = async () => {
    const { length } = sent;
    await Promise.race([traffic, until(() => sent.length > length + 10)]);
  };
  await more();
  await Promise.all([central.kill("registry"), vessel.kill("registry")]);
  central.writeAdapter("meanwhile");
  await more();
  await Promise.all([central.start("registry"), vessel.start("registry")]);
  await central.knows("meanwhile");
  flowing = false;
  await traffic;
  expect((await receive(central, "app", sent.length)).map(({ id }) => id)).toEqual(sent);
  expect(await drain(central, "app")).toEqual([]);
});
