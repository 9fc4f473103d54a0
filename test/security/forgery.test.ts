// What a site with a good certificate may claim, and who gets in at all.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { Area, Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { parseAddress, SYSTEM_ADAPTER } from "../../lib/address.ts";
import { parseId, siteTag } from "../../lib/message/parcel.ts";
import { CLOUD_LINK_TOPIC, VESSEL_LINK_TOPIC } from "../../lib/topics.ts";
import { drain, receive, runCli, type Site, textOf, until } from "../support/index.ts";
import { certify, secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";
import { PlayedSite } from "./played-site.ts";

const mesh = useMesh();
const ODD_IMO = "../CON\n{}";
let central: Site;
let cloud: Site;
let folders = 0;

beforeAll(async () => {
  const app = { Name: "app", Broadcast: { Enable: true, Topics: ["#"] } };
  const atCloud = [
    { ...app, Tenants: ["*"] },
    { Name: "only-beta", Tenants: ["beta"] },
  ];
  [central, cloud] = await Promise.all([
    secureSite(mesh, "central", { adapters: [app], vessels: ["1", "2", ODD_IMO] }),
    secureSite(mesh, "cloud", { adapters: atCloud, tenants: ["acme", "beta"] }),
  ]);
});

async function folderFor(issuer, identity, days = 365) {
  const folder = join(mesh.folder, `tls-${++folders}`);
  await certify(issuer, identity, folder, days);
  return folder;
}

async function linked(above, identity, hello = {}) {
  const played = new PlayedSite(above, await folderFor(above, identity), identity, hello);
  expect(await played.answer()).toBe("linked");
  return played;
}

function claim(from, to, fields = {}) {
  return { source: parseAddress(from, "from"), target: to && parseAddress(to, "to"), ...fields };
}

function noticeOf(site, to, about, fields = {}) {
  const notice = { cause: Cause.REJECTED, site, originalId: "x-1", originalTarget: parseAddress(about, "about") };
  return claim(`${site}/${SYSTEM_ADAPTER}`, to, { notice, ...fields });
}

async function ledgerOf(site, messageId) {
  const { entries } = await site.feedback.call.listFailures({ filter: { message: messageId } });
  return entries.map(({ failure }) => `${failure.message.tenant} ${failure.message.source.site}`.trim());
}

describe("Sync, called with", () => {
  const elsewhere = { root: join(mesh.folder, "elsewhere") };
  const revoked = async () => {
    const folder = join(mesh.folder, "revoked");
    const serial = await certify(central, "vessel:1", folder);
    const played = new PlayedSite(central, folder, "vessel:1");
    expect(await played.answer()).toBe("linked");
    expect((await runCli(["cert", "revoke", "--serial", serial, "--root", central.root])).code).toBe(0);
    await until(() => played.peer.ending);
    return folder;
  };

  // A stranger is sent away. One that has proved to be of the fleet may wait for its papers.
  it.each([
    ["no certificate", "vessel:1", () => undefined, /^ended.*no certificate/],
    ["another authority's", "vessel:1", () => folderFor(elsewhere, "vessel:1"), /^ended.*not from an authority/],
    ["an expired one", "vessel:1", () => folderFor(central, "vessel:1", -1), /expired/],
    ["a revoked one", "vessel:1", revoked, /revoked/],
    ["another vessel's", "vessel:1", () => folderFor(central, "vessel:2"), /^ended.*is for "vessel:2"/],
    ["Central's own", "vessel:1", () => folderFor(central, "central"), /cannot link/],
    ["an unregistered vessel's", "vessel:3", () => folderFor(central, "vessel:3"), /^waits.*not registered/],
    ["another tenant's", "tenant:acme", () => folderFor(cloud, "tenant:beta"), /^ended.*is for "beta"/],
    ["a tenant's from its own authority", "tenant:acme", () => folderFor(central, "tenant:acme"), /^ended.*authority/],
    ["a vessel's, at the cloud", "tenant:acme", () => folderFor(cloud, "vessel:1"), /cannot link/],
    ["a good one", "tenant:acme", () => folderFor(cloud, "tenant:acme"), /^linked$/],
  ])("%s", async (_name, claimed, folder, answer) => {
    const above = claimed.startsWith("tenant:") ? cloud : central;
    expect(await new PlayedSite(above, await folder(), claimed).answer()).toMatch(answer);
  });
});

it("reads little from a stranger, and audits where it came from", async () => {
  const wordy = new PlayedSite(central, undefined, "vessel:1", { features: ["x".repeat(100_000)] });
  expect(await wordy.answer()).toMatch(/^ended.*32768/);
  await linked(central, "vessel:1", { features: ["x".repeat(100_000)] });
  await new PlayedSite(central, undefined, "vessel:9").answer();
  const refusals = () => readFileSync(join(central.root, "data/audit/router-refusals.jsonl"), "utf8");
  await expect.poll(refusals).toMatch(/NO_CERTIFICATE.*"claimed":"vessel:9","peer":"127\.0\.0\.1"/);
});

describe("a vessel", () => {
  it.each(["vessel:2", "central", "cloud"])("that writes %s as its source is still itself", async (site) => {
    await (await linked(central, "vessel:1")).send(claim(`${site}/app`, "central/app", { tenant: "beta" }));
    expect(await receive(central, "app")).toMatchObject([{ source: { site: "vessel:1" }, tenant: "" }]);
  });

  it("cannot take another's id or replace key, nor make its messages look like duplicates", async () => {
    const [forger, honest] = [await linked(central, "vessel:1"), await linked(central, "vessel:2")];
    const origin = `${siteTag("vessel:2")}0000000000`;
    const message = (text) => claim("vessel:2/app", "central/app", { body: Buffer.from(text), replaceKey: text[0] });
    await forger.send(message("a forged"), origin, 1);
    await honest.send(message("a real"), origin, 1);
    await honest.send(message("b real"), origin, 2);
    await forger.send(message("b forged"), origin, 2);
    const messages = await drain(central, "app");
    expect(messages.map(textOf)).toEqual(["a forged", "a real", "b real", "b forged"]);
    expect(messages.map(({ id }) => parseId(id).origin === origin)).toEqual([false, true, true, false]);
  });

  it("may send a notice about a message that was for it", async () => {
    await (await linked(central, "vessel:1")).send(noticeOf("vessel:1", "central/app", "vessel:1/app"));
    expect(await drain(central, "app", { inbox: "feedback" })).toMatchObject([{ notice: { site: "vessel:1" } }]);
  });

  const system = (topic) => ({ broadcast: { topic, central: Area.WIDE } });
  it.each([
    ["a notice in another's name", noticeOf("vessel:2", "central/app", "vessel:2/app")],
    ["a notice about another's message", noticeOf("vessel:1", "central/app", "vessel:2/app")],
    ["a notice with a body", noticeOf("vessel:1", "central/app", "vessel:1/app", { body: Buffer.from("x") })],
    ["a notice's header", claim("vessel:1/app", "central/app", { headers: { "X.Fairlead.Feedback.Cause": "OTHER" } })],
    ["a source's header", claim("vessel:1/app", "central/app", { headers: { "x.abs.site.src.id": "2" } })],
    ["a message from Fairlead", claim(`vessel:1/${SYSTEM_ADAPTER}`, "central/app")],
    ["a vessel's link status", claim("vessel:1/app", undefined, system(VESSEL_LINK_TOPIC))],
    ["the cloud's link status", claim(`central/${SYSTEM_ADAPTER}`, undefined, system(CLOUD_LINK_TOPIC))],
  ])("that forges %s reaches only the ledger, under its own name", async (messageId, fields) => {
    await (await linked(central, "vessel:1")).send({ ...fields, messageId });
    await expect.poll(() => ledgerOf(central, messageId)).toEqual(["vessel:1"]);
    for (const inbox of ["direct", "broadcast", "feedback"] as const) {
      expect((await drain(central, "app", { inbox })).filter((each) => each.messageId !== "")).toEqual([]);
    }
  });

  it("cannot break the status of the fleet with what it says of itself", async () => {
    const most = 2n ** 64n - 1n;
    const state = { waiting: most, rateCapBytesPerSecond: most, oldestAgeSeconds: 2 ** 32 - 1, fullFrom: 99 };
    await linked(central, "vessel:1", { state });
    expect((await central.link("vessel:1")).up).toBe(true);
    expect((await central.cli(["status"])).code).toBe(0);
  });

  it("with a path and a newline in its id links, and breaks no line of a log or of status", async () => {
    await (await linked(central, `vessel:${ODD_IMO}`)).send(claim("vessel:1/app", "central/nobody"));
    await central.logged(/failed as BAD_APP/);
    expect(central.logs.filter(({ level }) => level === undefined)).toEqual([]);
    expect((await central.cli(["status"])).stdout).not.toMatch(/^\{\}/m);
  });
});

describe("a tenant's Central", () => {
  it("speaks for its own vessels, but not for the cloud or another tenant", async () => {
    const acme = await linked(cloud, "tenant:acme");
    for (const site of ["vessel:7", "cloud"]) await acme.send(claim(`${site}/app`, "cloud/app", { tenant: "beta" }));
    const sources = (await drain(cloud, "app")).map(({ tenant, source }) => `${tenant} ${source.site}`);
    expect(sources).toEqual(["acme vessel:7", "acme central"]);
  });

  it.each([
    ["a message through the cloud", claim("cloud/app", "central/app")],
    ["a notice through the cloud", noticeOf("central", "vessel:1/app", "central/app")],
    ["a notice to an adapter that does not serve it", noticeOf("central", "cloud/only-beta", "central/app")],
  ])("cannot send %s", async (messageId, fields) => {
    await (await linked(cloud, "tenant:acme")).send({ ...fields, messageId, tenant: "beta" });
    expect((await cloud.link("beta")).waiting).toBe(0n);
    expect(await drain(cloud, "only-beta", { inbox: "feedback" })).toEqual([]);
    await expect.poll(() => ledgerOf(cloud, messageId)).toEqual(["acme central"]);
  });
});
