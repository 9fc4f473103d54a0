import { existsSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { SERVICE_NAMES } from "../../cli/services.ts";
import { isAlive, listen, receive, runCli, send, textOf, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const mesh = useMesh();
const site = await mesh.prepare("central", { processes: ["up"] });
const pids = () => SERVICE_NAMES.map((name) => site.pid(name));

it("lays out an empty folder, and says how to register an adapter", async () => {
  await site.start();
  expect(existsSync(join(site.root, "config/drex-shared/adapters"))).toBe(true);
  await site.logged(/drex-shared\/adapters.*Name/);
  await site.register("a");
});

it("gives the console's address as a URL", async () => {
  await site.logged(`its console at http://${site.address("gateway")}/`);
});

it("restarts each process that dies", async () => {
  const before = pids();
  await send(site, "a", "central/a", "kept");
  await site.kill(...SERVICE_NAMES);
  await until(() => pids().every((pid) => !before.includes(pid)));
  expect((await receive(site, "a")).map(textOf)).toEqual(["kept"]);
});

it("ends with one line when the folder is in use or a port is busy", async () => {
  const [twin, other] = await Promise.all([mesh.prepare("central"), mesh.prepare("central")]);
  const holder = await listen(other.port + 1);
  const [locked, busy] = await Promise.all([
    runCli(["up", ...twin.flags, "--root", site.root, "--log-level", "error"]),
    runCli(["up", ...other.flags, "--log-level", "error"]),
  ]);
  holder.close();
  expect([locked.code, busy.code]).toEqual([1, 1]);
  expect(locked.stderr).toMatch(/^fairlead: another .* is using .*--root\n$/);
  expect(busy.stderr).toMatch(new RegExp(`^fairlead: 127.0.0.1:${other.port + 1} is already in use.*--port\n$`));
});

it("leaves no process behind after kill -9, and starts again at once", async () => {
  const before = pids();
  await site.kill("up");
  await site.start();
  expect(before.filter(isAlive)).toEqual([]);
});

it("stops everything at SIGTERM", async () => {
  await until(() => pids().every(isAlive));
  expect(await site.stop("up")).toEqual([0]);
  expect(pids().filter(isAlive)).toEqual([]);
});
