import { cpSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { drain, receive, runCli, type Site, send, sendAll, textOf, until } from "../support/index.ts";
import { certify, prepareSecure } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let central: Site;
let vessel: Site;
const onTheWire: Buffer[] = [];

const tlsOf = ({ root }) => join(root, "tls");
const reasonAboard = async () => (await vessel.link()).reason;

async function cert(...args) {
  const { code, stderr } = await runCli(["cert", ...args, "--root", central.root]);
  expect(code, stderr).toBe(0);
}

beforeAll(async () => {
  central = await prepareSecure(mesh, "central", { adapters: ["shore"] });
  vessel = await prepareSecure(mesh, "vessel:1", {
    above: central,
    adapters: ["ship"],
    processes: ["registry", "router"],
  });
  vessel.relay = await mesh.relay({ to: central.port + 3, tap: (_direction, chunk) => onTheWire.push(chunk) });
  vessel.settings.upstream = vessel.relay.url.replace("http:", "https:");
  await Promise.all([central.start(), vessel.start()]);
  await Promise.all([central.knows("shore"), vessel.knows("ship"), vessel.linked()]);
});

it("carries messages both ways, shows nothing on the wire, and asks local adapters for no token", async () => {
  await send(vessel, "ship", "central/shore", "up");
  await send(central, "shore", "vessel:1/ship", "down");
  expect((await receive(central, "shore")).map(textOf)).toEqual(["up"]);
  expect((await receive(vessel, "ship")).map(textOf)).toEqual(["down"]);
  expect(Buffer.concat(onTheWire).includes("vessel:1")).toBe(false);
});

it("takes new certificates at both ends under traffic, with no redial and no loss", async () => {
  const { dials } = vessel.relay;
  const loaded = (site) => site.logs.some(({ name, msg }) => name === "router" && msg === "certificate loaded");
  await certify(central, "central", tlsOf(central), 20);
  await certify(central, "vessel:1", tlsOf(vessel), 10);
  const bodies = [];
  await until(async () => {
    await sendAll(vessel, "ship", "central/shore", [String(bodies.push(String(bodies.length + 1)))]);
    return loaded(central) && loaded(vessel);
  });
  expect((await receive(central, "shore", bodies.length)).map(textOf)).toEqual(bodies);
  expect(vessel.relay.dials).toBe(dials);
  // Only a new handshake shows Central the vessel's new certificate.
  vessel.relay.cut();
  const expiring = async (site) => (await site.status()).alarms.filter(({ kind }) => kind === "certificate-expiring");
  await expect
    .poll(async () => (await expiring(central)).map(({ detail }) => /"(.*)"/.exec(detail)[1]))
    .toEqual(["central", "vessel:1"]);
  expect((await expiring(vessel)).length).toBe(2);
});

describe("a vessel that is shut out says why, and loses nothing", () => {
  it("when its certificate has expired, until a renewal comes by mail", async () => {
    await certify(central, "vessel:1", tlsOf(vessel), -1);
    await vessel.logged(/expired on/);
    vessel.relay.cut();
    await expect.poll(reasonAboard).toMatch(/expired.*cert renew/);
    await send(vessel, "ship", "central/shore", "waited");
    const mail = join(mesh.folder, "mail");
    await cert("renew", "vessel:1", "--out", mail);
    cpSync(mail, tlsOf(vessel), { recursive: true });
    expect((await receive(central, "shore")).map(textOf)).toEqual(["waited"]);
  });

  it("when its certificate is revoked under an open link, until it has a new one", async () => {
    await cert("revoke", "vessel:1");
    await expect.poll(reasonAboard).toMatch(/revoked/);
    expect((await central.link("vessel:1")).up).toBe(false);
    await send(central, "shore", "vessel:1/ship", "for the new computer");
    await send(vessel, "ship", "central/shore", "waited");
    expect([await drain(vessel, "ship"), await drain(central, "shore")]).toEqual([[], []]);
    await cert("issue", "vessel:1", "--out", tlsOf(vessel));
    expect((await receive(vessel, "ship")).map(textOf)).toEqual(["for the new computer"]);
    expect((await receive(central, "shore")).map(textOf)).toEqual(["waited"]);
    expect(readFileSync(join(central.root, "data/audit/router-refusals.jsonl"), "utf8")).toContain(
      "CERTIFICATE_REVOKED",
    );
  });

  it("when its file is deleted under an open link, until the file is back", async () => {
    central.remove("config/drex-central/vessels/1.json");
    await expect.poll(async () => (await vessel.link()).up).toBe(false);
    await expect.poll(reasonAboard).toMatch(/drex-central\/vessels/);
    await send(central, "shore", "vessel:1/ship", "too late", { requestFeedback: true });
    expect((await receive(central, "shore", 1, { inbox: "feedback" }))[0].notice.cause).toBe(Cause.BAD_SITE);
    await send(vessel, "ship", "central/shore", "waited");
    central.writeVessel("1");
    expect((await receive(central, "shore")).map(textOf)).toEqual(["waited"]);
  });

  it("when the other end is of another fleet's authority", async () => {
    await certify({ root: join(mesh.folder, "other fleet") }, "vessel:1", tlsOf(vessel));
    await expect.poll(async () => (await vessel.link()).up).toBe(false);
    await expect.poll(reasonAboard).toMatch(/certificate/);
    await send(vessel, "ship", "central/shore", "waited");
    await certify(central, "vessel:1", tlsOf(vessel));
    expect((await receive(central, "shore")).map(textOf)).toEqual(["waited"]);
  });
});
