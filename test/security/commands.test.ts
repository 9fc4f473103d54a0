import { X509Certificate } from "node:crypto";
import { cpSync, readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { Upstream } from "../../lib/grpc/client.ts";
import { clientAccess } from "../../lib/security/client-access.ts";
import { CredentialsFolder } from "../../lib/security/credentials.ts";
import { runCli, type Site } from "../support/index.ts";
import { accessWith, authorityAt, caOf } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let central: Site;
let admin: string;

const run = (...args) => runCli([...args, "--root", central.root]);
const read = (...path) => readFileSync(join(...path), "utf8");

async function ok(...args) {
  const { code, stdout, stderr } = await run(...args);
  expect(code, stderr).toBe(0);
  return stdout.trim();
}

function whoIs(access) {
  const upstream = new Upstream(RegistryService, "registry", central.address("registry"), access);
  onTestFinished(() => upstream.close());
  return upstream.stubs(ProcessService).getCaller({});
}

beforeAll(async () => {
  central = await mesh.prepare("central", { processes: ["registry"], settings: { auth: true } });
  await ok("cert", "init", "--host", "central.example");
  admin = await ok("token", "create", "root", "--role", "admin");
  central.access = accessWith(central, admin);
  await central.start();
});

describe("fairlead cert", () => {
  it("adds a vessel with one command, renews its key's certificate, and revokes both", async () => {
    const [out, mail] = [join(mesh.folder, "ship"), join(mesh.folder, "mail")];
    const site = "vessel:../CON\n1";
    await ok("cert", "issue", site, "--out", out, "--name", "Northern Star", "--expires", "10d");
    const registered = async () => (await central.registry.call.listVessels({})).vessels;
    await expect.poll(registered).toMatchObject([{ config: { imo: "../CON\n1", name: "Northern Star" } }]);
    for (const key of [join(out, "site.key"), join(central.root, "authority/ca.key")]) {
      expect(statSync(key).mode & 0o777).toBe(0o600);
    }
    await ok("cert", "renew", site, "--out", mail);
    expect(readdirSync(mail)).toEqual(["site.crt"]);
    cpSync(mail, out, { recursive: true });
    expect(new CredentialsFolder(out, site).require("the test").expiresAt.getTime()).toBeGreaterThan(Date.now() + 6e10);
    const before = JSON.parse(await ok("cert", "list", "--json"));
    expect(before.map(({ state }) => state)).toEqual(["valid", "expiring", "valid"]);
    expect((await ok("cert", "revoke", "--serial", before[1].serial)).split("\n")).toHaveLength(2);
    expect(await run("cert", "renew", site, "--out", mail)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("was revoked"),
    });
  });

  it("renews the site's own certificate under the running site, with its host names", async () => {
    const before = read(central.root, "tls/site.crt");
    await ok("cert", "renew", "central");
    expect(read(central.root, "tls/site.crt")).not.toBe(before);
    expect(new X509Certificate(read(central.root, "tls/site.crt")).checkHost("central.example")).toBeDefined();
    await central.logged("certificate loaded");
    expect((await whoIs(central.access)).name).toBe("root");
  });

  it("overwrites no key by mistake", async () => {
    const before = read(central.root, "tls/site.key");
    const results = await Promise.all([
      run("cert", "init"),
      run("cert", "issue", "vessel:2", "--out", join(central.root, "tls")),
    ]);
    expect(results.map(({ code }) => code)).toEqual([1, 2]);
    expect(read(central.root, "tls/site.key")).toBe(before);
  });
});

describe("fairlead token", () => {
  it("makes a token that works at once, is stored nowhere, and stops working when revoked", async () => {
    const token = await ok("token", "create", "reports");
    const access = accessWith(central, token);
    expect(await whoIs(access)).toMatchObject({ role: "adapter", name: "reports" });
    const listed = await ok("token", "list");
    expect(listed).toMatch(/reports +adapter/);
    const files = readdirSync(central.root, { recursive: true, withFileTypes: true }).filter((each) => each.isFile());
    expect(listed + files.map(({ parentPath, name }) => read(parentPath, name))).not.toContain(token.slice(-64));
    await ok("token", "revoke", "reports");
    await expect.poll(() => whoIs(access).catch(({ code }) => code)).toBe("UNAUTHENTICATED");
    expect(read(central.root, "data/audit/cli-changes.jsonl")).toMatch(/token created.*reports.*\n.*token revoked/);
  });

  it("never turns an empty --tenant into a token for all of them", async () => {
    expect(await run("token", "create", "ann", "--role", "admin", "--tenant", "")).toMatchObject({
      code: 2,
      stdout: "",
    });
  });
});

describe("a client that is set up wrongly is told the mend", () => {
  it("without TLS", () => expect(whoIs({})).rejects.toThrow("If it uses TLS, give its CA and a token"));

  it("without a token", () =>
    expect(whoIs(clientAccess({ ca: caOf(central) }))).rejects.toThrow("needs a bearer token"));

  it("with another authority, or none", async () => {
    const ca = read((await authorityAt({ root: join(mesh.folder, "other") })).folder, "ca.crt");
    await expect(whoIs(clientAccess({ token: admin, ca }))).rejects.toThrow("give that site's tls/ca.crt");
    await expect(whoIs(clientAccess({ token: admin }))).rejects.toThrow("give that site's tls/ca.crt");
    expect(() => clientAccess({ ca: join(central.root, "tls/site.key") })).toThrow("holds no PEM certificate");
  });

  it("with a token for a site that has no TLS", async () => {
    await central.stop();
    central.settings.auth = false;
    await central.start();
    await expect(whoIs(central.access)).rejects.toThrow("it does not use TLS");
  });
});
