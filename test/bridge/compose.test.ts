import { execFile } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, symlinkSync } from "node:fs";
import { delimiter, join } from "node:path";
import { promisify } from "node:util";
import { describe, expect, it } from "vitest";
import { parse } from "yaml";
import { readSettings, SETTINGS, variableOf } from "../../lib/settings.ts";
import { cleanEnv, MAIN, receive, send, textOf, until } from "../support/index.ts";
import { accessWith } from "../support/secure.ts";
import { testMesh } from "../support/use-mesh.ts";

// No image is built or run here. These tests run what the containers would, directly.
const text = readFileSync("docker-compose.yml", "utf8").replace(/\$\{\w+:-([^}]*)\}/g, "$1");
const { services, volumes } = parse(text, { merge: true });
const sites = Object.keys(services).filter((name) => services[name].command?.[0] === "up");
const inRepository = (word) => word.replace(/^\/app\//, "");
const run = promisify(execFile);

describe("docker-compose.yml", () => {
  it("publishes each port once, on loopback only", () => {
    const ports = Object.values(services).flatMap((service) => service.ports ?? []);
    expect(ports.filter((port) => !port.startsWith("127.0.0.1:"))).toEqual([]);
    expect(new Set(ports.map((port) => port.split(":")[1])).size).toBe(sites.length + 6);
  });

  it("mounts only volumes that it declares and files that exist", () => {
    const sources = Object.values(services).flatMap(({ volumes }) => volumes.map((mount) => mount.split(":")[0]));
    expect(sources.filter((source) => !(source.startsWith("./") ? existsSync(source) : source in volumes))).toEqual([]);
  });

  it.each(sites)("gives %s settings that are valid and name its neighbours", (name) => {
    const { environment } = services[name];
    const known = [...Object.keys(SETTINGS).map(variableOf), "FAIRLEAD_CA"];
    expect(known).toEqual(expect.arrayContaining(Object.keys(environment)));
    const { upstream, rabbitmq, insecure } = readSettings({}, environment);
    expect(insecure).toBe(false);
    expect(Object.keys(services)).toEqual(
      expect.arrayContaining([...upstream, ...rabbitmq].map((url) => new URL(url).hostname)),
    );
  });

  it.each([
    ["setup", "central", "vessel-2"],
    ["cluster-setup", "central-b", "vessel-3"],
  ])("has a %s after which %s and %s link by TLS and pass their health checks", async (setup, above, below) => {
    const mesh = testMesh();
    const prepare = (name) =>
      mesh.prepare(services[name].environment.FAIRLEAD_SITE, { settings: { auth: true }, processes: ["up"] });
    const [central, vessel] = [await prepare(above), await prepare(below)];
    const folder = join(mesh.folder, "sites");
    const { entrypoint, command } = services[setup];
    mkdirSync(join(folder, command[0] === above ? "" : command[0]), { recursive: true });
    symlinkSync(central.root, join(folder, above));
    symlinkSync(vessel.root, join(folder, below));
    if (command[0] !== above) symlinkSync(join(folder, command[0], "config"), join(central.root, "config"));
    symlinkSync(MAIN, join(mesh.folder, "fairlead"));
    const env = cleanEnv({ PATH: mesh.folder + delimiter + process.env.PATH });
    const setUp = () => run(entrypoint[0], [inRepository(entrypoint[1]), folder, ...command], { env });
    const tokenOf = ({ root }) => readFileSync(join(root, "config/operator.token"), "utf8").trim();
    await setUp();
    for (const site of [central, vessel]) site.access = accessWith(site, tokenOf(site));
    await setUp();

    const check = (site) => {
      const [, , script] = services[below].healthcheck.test;
      const env = cleanEnv({ FAIRLEAD_ROOT: site.root, FAIRLEAD_PORT: String(site.port) });
      return run(process.execPath, [inRepository(script)], { env });
    };
    await expect(check(central)).rejects.toMatchObject({ code: 1 });
    vessel.settings.upstream = `https://${central.address("sync")}`;
    await Promise.all([central.start(), vessel.start()]);
    await Promise.all([central, vessel].map((site) => until(() => check(site), { everyMs: 500 })));
    await vessel.knows("logbook");
    await send(vessel, "logbook", "central/echo", "all well");
    expect((await receive(central, "echo")).map(textOf)).toEqual(["all well"]);
  });
});
