import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { connect, createServer } from "node:tls";
import { pino } from "pino";
import { describe, expect, it, onTestFinished } from "vitest";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { openSecurity } from "../../lib/security/open-security.ts";
import { revoke } from "../../lib/security/revocations.ts";
import { readSettings } from "../../lib/settings.ts";
import { needs } from "../support/index.ts";
import { certify, createToken } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
let folders = 0;

/** A site's folder. Nothing here listens on the hosts that its settings name. */
function folder(site) {
  const root = join(mesh.folder, String(folders++));
  const logged = [];
  return {
    root,
    logged,
    tls: join(root, "tls"),
    async open(flags = {}) {
      const log = pino({}, { write: (line) => logged.push(JSON.parse(line).msg) });
      const security = await openSecurity(readSettings({ root, site, ...flags }), "router", log);
      onTestFinished(() => security.close());
      return security;
    },
  };
}

async function certified(site, { issuer, days } = {}) {
  const made = folder(site);
  return { ...made, serial: await certify(issuer ?? made, site, made.tls, days) };
}

/** Dials over loopback, and gives both ends of the connection. */
async function dial(listener, options) {
  const server = createServer(listener.link.listenerTls());
  await once(server.listen(0, "127.0.0.1"), "listening");
  const dialled = connect({ host: "127.0.0.1", port: server.address().port, ...options });
  onTestFinished(() => void [dialled.destroy(), server.close()]);
  const [[accepted]] = await Promise.all([once(server, "secureConnection"), once(dialled, "secureConnect")]);
  return { accepted: accepted.on("error", () => {}), dialled };
}

describe("listening beyond loopback", () => {
  it.each([{ host: "0.0.0.0" }, { syncHost: "::" }, { host: "127.0.0.1.example.com" }])(
    "is refused without a certificate: %o",
    (flags) => expect(folder("central").open(flags)).rejects.toThrow(/needs TLS and authentication.*--insecure/),
  );

  it("is allowed, and logged, with --insecure", async () => {
    const site = folder("central");
    expect((await site.open({ host: "0.0.0.0", insecure: true })).asksForTokens).toBe(false);
    expect(site.logged.filter((line) => line.startsWith("--insecure"))).toHaveLength(2);
  });

  it("asks for tokens once there is a certificate, as --auth does on loopback", async () => {
    const site = await certified("central");
    expect((await site.open({ host: "0.0.0.0" })).asksForTokens).toBe(true);
    expect((await site.open({ auth: true, insecure: true })).asksForTokens).toBe(true);
    expect((await site.open({ syncHost: "0.0.0.0" })).asksForTokens).toBe(false);
    await expect(folder("central").open({ auth: true })).rejects.toThrow("--auth needs a certificate");
  });
});

describe("a site's own certificate", () => {
  it("stops Central when it is unusable, and leaves a vessel working with an alarm", async () => {
    const central = await certified("central");
    const vessel = await certified("vessel:1", { issuer: central });
    copyFileSync(join(central.tls, "site.key"), join(vessel.tls, "site.key"));
    rmSync(join(central.tls, "ca.crt"));
    await expect(central.open({ insecure: true })).rejects.toThrow("ca.crt is missing");
    const aboard = await vessel.open();
    expect(aboard.alarms()).toEqual([{ kind: "certificate-unusable", detail: expect.stringContaining("not the key") }]);
    expect(() => aboard.link.diallerTls("central")).toThrow("not the key");
  });

  it("is refused if it is another site's", async () => {
    const site = folder("central");
    await certify(site, "vessel:2", site.tls);
    await expect(site.open()).rejects.toThrow('site.crt is for "vessel:2"');
  });

  it.each([
    ["CRLF and a BOM", (text) => `\uFEFF${text.replaceAll("\n", "\r\n")}`],
    ["UTF-16", (text) => Buffer.from(`\uFEFF${text}`, "utf16le")],
    ["an indented mail", (text) => `Dear Master,\n\n${text.replace(/^/gm, "  ")}\nRegards`],
  ])("is read from %s", async (_form, spoil) => {
    const site = await certified("central");
    for (const file of ["ca.crt", "site.crt", "site.key"].map((name) => join(site.tls, name))) {
      writeFileSync(file, spoil(readFileSync(file, "utf8")));
    }
    expect((await site.open()).alarms()).toEqual([]);
  });

  it("warns from 30 days before its end, stays in force through a bad copy, and is replaced by a good one", async () => {
    const site = await certified("central", { days: 29 });
    const security = await site.open();
    const kinds = () => security.alarms().map(({ kind }) => kind);
    const before = security.link.listenerTls();
    expect(site.logged).toEqual([expect.stringContaining('"central" expires on')]);
    writeFileSync(join(site.tls, "site.crt"), "-----BEGIN CERT");
    await expect.poll(kinds).toEqual(["certificate-unusable", "certificate-expiring"]);
    expect(security.link.listenerTls()).toEqual(before);
    const changed = new Promise((resolve) => security.onChange(resolve));
    await certify(site, "central", site.tls, 31);
    await changed;
    expect(kinds()).toEqual([]);
  });
});

describe("the other end of a link", () => {
  it("is named by its certificate, in both directions and under each tier's own authority", async () => {
    const [cloud, central] = [await certified("cloud"), await certified("central")];
    const vessel = await certified('vessel:a, URI:"/é', { issuer: central, days: 5 });
    await certify(cloud, "tenant:acme", join(central.tls, "upstream"));
    const [top, middle, bottom] = [await cloud.open(), await central.open({ tenant: "acme" }), await vessel.open()];
    const lower = await dial(middle, bottom.link.diallerTls("central"));
    const upper = await dial(top, middle.link.diallerTls("cloud"));
    expect(middle.link.identify(lower.accepted)).toEqual({ site: 'vessel:a, URI:"/é', tenant: "" });
    expect(bottom.link.identify(lower.dialled)).toEqual({ site: "central", tenant: "" });
    expect(top.link.identify(upper.accepted)).toEqual({ site: "central", tenant: "acme" });
    expect(middle.link.identify(upper.dialled)).toEqual({ site: "cloud", tenant: "" });
    expect(middle.alarms()).toEqual([{ kind: "certificate-expiring", detail: expect.stringContaining("vessel:a") }]);
  });

  it("is refused once its certificate expires, is revoked, or loses its authority", async () => {
    const central = await certified("central");
    const ashore = await central.open();
    const link = async (options) => {
      const vessel = await certified("vessel:1", { issuer: central, ...options });
      const { accepted } = await dial(ashore, (await vessel.open()).link.diallerTls("central"));
      return { serial: vessel.serial, identify: () => ashore.link.identify(accepted) };
    };
    const change = () => new Promise((resolve) => ashore.onChange(resolve));
    const [stolen, kept, brief] = [await link(), await link(), await link({ days: 3 / 86_400 })];
    for (const { identify } of [stolen, kept, brief]) identify();
    await change();
    expect(brief.identify).toThrow("expired at");
    revoke(join(central.root, "config/fairlead/revoked"), stolen.serial.toUpperCase(), "");
    await change();
    expect(stolen.identify).toThrow("was revoked");
    kept.identify();
    await certify(folder("central"), "central", central.tls);
    await change();
    expect(kept.identify).toThrow("not from an authority");
  });

  it("cannot be a vessel that poses as Central", async () => {
    const central = await certified("central");
    const [thief, victim] = [
      await certified("vessel:1", { issuer: central }),
      await certified("vessel:2", { issuer: central }),
    ];
    const options = (await victim.open()).link.diallerTls("central");
    await expect(dial(await thief.open(), options)).rejects.toThrow('is for "vessel:1", not central');
  });
});

describe.skipIf(!needs("openssl", "apt-get install openssl"))("a company's own authority", () => {
  it("works through an RSA intermediate, whether it signs by itself or through `fairlead cert`", async () => {
    const [central, vessel] = [folder("central"), folder("vessel:1")];
    const cwd = join(central.root, "authority");
    for (const path of [cwd, vessel.tls]) mkdirSync(path, { recursive: true });
    const make = (name, more) => {
      const flags = `req -x509 -nodes -days 90 -subj /O=Acme/CN=${name} -keyout ${name}.key -out ${name}.pem ${more}`;
      execFileSync("openssl", flags.split(" "), { cwd, stdio: "pipe" });
      return readFileSync(join(cwd, `${name}.pem`), "utf8");
    };
    const root = make("root", "-newkey ec -pkeyopt ec_paramgen_curve:P-384");
    const issuing = make("ca", "-newkey rsa:2048 -CA root.pem -CAkey root.key");
    const names = "-addext subjectAltName=URI:urn:fairlead:vessel:1 -addext basicConstraints=CA:false";
    const leaf = make("ship", `-newkey rsa:2048 -CA ca.pem -CAkey ca.key ${names}`);
    writeFileSync(join(cwd, "ca.crt"), issuing + root);
    await certify(central, "central", central.tls);
    writeFileSync(join(vessel.tls, "ca.crt"), root);
    writeFileSync(join(vessel.tls, "site.crt"), leaf + issuing);
    copyFileSync(join(cwd, "ship.key"), join(vessel.tls, "site.key"));
    const [ashore, aboard] = [await central.open(), await vessel.open()];
    const { accepted, dialled } = await dial(ashore, aboard.link.diallerTls("central"));
    expect(ashore.link.identify(accepted).site).toBe("vessel:1");
    expect(aboard.link.identify(dialled).site).toBe("central");
  });
});

describe("a token", () => {
  const { getCaller } = ProcessService.method;
  const admit = (security, token, method = getCaller) => security.admit(method, `Bearer ${token}`, () => "test");

  it("may call no method that lacks a row", async () => {
    const site = await certified("central");
    const security = await site.open({ auth: true });
    const unlisted = { parent: RouterService, name: "Unlisted" };
    expect(() => admit(security, createToken(site, "admin", "root"), unlisted)).toThrow("no token may");
  });

  it("has a bound on its open calls that leaves other tokens alone", async () => {
    const site = await certified("central");
    const security = await site.open({ auth: true, maxStreams: "2" });
    const [greedy, other] = ["a", "b"].map((name) => admit(security, createToken(site, "adapter", name)));
    const [close] = [security.watch(greedy, () => {}), security.watch(greedy, () => {})];
    expect(() => security.watch(greedy, () => {})).toThrow("--max-streams");
    security.watch(other, () => {});
    close();
    security.watch(greedy, () => {});
  });

  it("grants nothing from a file with a key that is not understood", async () => {
    const site = await certified("cloud");
    const token = createToken(site, "admin", "root", "acme");
    const file = join(site.root, "config/fairlead/tokens", `${token.split("_")[1]}.json`);
    writeFileSync(file, readFileSync(file, "utf8").replace("Tenant", "tenant"));
    const security = await site.open({ auth: true });
    expect(() => admit(security, token)).toThrow("not this site's");
    expect(security.alarms()).toMatchObject([{ kind: "token-damaged" }]);
  });

  it("is the site's own only if it comes from the site's key, also while that changes", async () => {
    const [site, other] = [await certified("central"), await certified("central")];
    const [first, stranger] = [await site.open({ auth: true }), await other.open({ auth: true })];
    const old = first.clientAccess().token();
    expect(() => admit(first, stranger.clientAccess().token())).toThrow("not this site's");
    await certify(site, "central", site.tls);
    const fresh = (await site.open({ auth: true })).clientAccess().token();
    expect(fresh).not.toBe(old);
    expect([fresh, old].map((token) => admit(first, token).role)).toEqual(["process", "process"]);
  });
});
