import { mkdirSync, readdirSync, readFileSync, renameSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import Sqlite from "better-sqlite3";
import { beforeAll, expect, it, onTestFinished } from "vitest";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { type Site, until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const ADAPTERS = "config/drex-shared/adapters";
const mesh = useMesh();
let site: Site;

beforeAll(async () => {
  site = await mesh.site("central", { processes: ["registry"] });
});

const find = async (name) =>
  (await site.registry.call.listAdapters({})).adapters.find(({ config }) => config.name === name);
const versionOf = async (name) => (await find(name))?.config.ver;
const problems = async () => (await site.registry.call.listProblems({})).problems;
const problemIn = (file) => until(async () => (await problems()).find((problem) => problem.file === file));

async function register(name, ver = "1") {
  const file = site.writeAdapter({ Name: name, Ver: ver });
  await expect.poll(() => versionOf(name)).toBe(ver);
  return file;
}

/** Every snapshot from now until the test ends. */
async function watch() {
  const seen = [];
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  (async () => {
    for await (const each of site.registry.call.watchRegistrations({}, stop)) seen.push(each.registrations);
  })().catch(() => {});
  await until(() => seen.length > 0);
  return seen;
}

it("creates Central's folders in an empty root", () => {
  expect(readdirSync(join(site.root, "config")).sort()).toEqual(["drex-central", "drex-shared"]);
});

it("streams an added, a changed and a deleted file, with a digest that follows the content", async () => {
  const seen = await watch();
  const versions = () => seen.map(({ adapters }) => adapters.find(({ name }) => name === "live")?.ver);
  const file = site.writeAdapter({ Name: "live", Ver: "1" });
  await until(() => versions().includes("1"));
  writeFileSync(file, '{"Name": "live", "Ver": "2"}');
  await until(() => versions().includes("2"));
  rmSync(file);
  await expect.poll(versions).toEqual([undefined, "1", "2", undefined]);
  const [empty, first, second, last] = seen.map(({ digest }) => digest);
  expect(new Set([empty, first, second]).size).toBe(3);
  expect(last).toBe(empty);
});

it("trusts the Name in a file and not the file's name", async () => {
  site.write(`${ADAPTERS}/Some Other Name.JSON`, { Name: "inside" });
  expect((await until(() => find("inside"))).file).toBe(`${ADAPTERS}/Some Other Name.JSON`);
});

it.each([
  ["adapter name exceeds 150", JSON.stringify({ Name: "n".repeat(151) })],
  ["illegal chars in name", '{"Name": "Fleet Analytics"}'],
  ["invalid JSON", '{"Name": "comma",}'],
])("logs %s with the file and line, and ignores the file", async (phrase, content) => {
  const before = await site.registry.call.listAdapters({});
  site.write(`${ADAPTERS}/bad.json`, content);
  expect(await site.logged(phrase)).toMatchObject({ level: 50, msg: expect.stringContaining("/bad.json:1: ") });
  expect(await site.registry.call.listAdapters({})).toEqual(before);
  site.remove(`${ADAPTERS}/bad.json`);
  await expect.poll(problems).toEqual([]);
});

it("never drops an adapter whose file is renamed, or saved by moving it away first", async () => {
  const file = await register("moved");
  const seen = await watch();
  renameSync(file, `${file}~`);
  writeFileSync(file, '{"Name": "moved", "Ver": "2"}');
  await expect.poll(() => versionOf("moved")).toBe("2");
  renameSync(file, join(file, "../elsewhere.json"));
  await until(async () => (await find("moved")).file.endsWith("elsewhere.json"));
  expect(seen.filter(({ adapters }) => !adapters.some(({ name }) => name === "moved"))).toEqual([]);
});

it("polls for an edit that raises no event in the folder", async () => {
  const target = site.write("linked.json", { Name: "linked", Ver: "1" });
  symlinkSync(target, join(site.root, ADAPTERS, "linked.json"));
  await expect.poll(() => versionOf("linked")).toBe("1");
  site.write("linked.json", { Name: "linked", Ver: "2" });
  await expect.poll(() => versionOf("linked")).toBe("2");
});

it("keeps the last good version and the holder of a name, also across kill -9", async () => {
  await register("kept");
  await register("twin");
  site.write(`${ADAPTERS}/kept.json`, '{"Name": "kept", "Ver": "2"');
  renameSync(join(site.root, ADAPTERS, "twin.json"), join(site.root, ADAPTERS, "z.json"));
  await until(async () => (await find("twin")).file.endsWith("z.json"));
  site.writeAdapter({ Name: "twin", Ver: "2" });
  for (const _ of ["running", "restarted"]) {
    expect((await problemIn(`${ADAPTERS}/kept.json`)).message).toContain("invalid JSON");
    expect((await problemIn(`${ADAPTERS}/twin.json`)).message).toMatch(/"z.json", which stays.*"twin.json"/);
    expect([await versionOf("kept"), await versionOf("twin")]).toEqual(["1", "1"]);
    await site.restart("registry");
  }
  site.remove(`${ADAPTERS}/z.json`);
  await register("kept", "3");
  await expect.poll(() => versionOf("twin")).toBe("2");
  expect(await problems()).toEqual([]);
});

it("treats a folder that has gone as an error, also at a restart, and an empty one as a deletion", async () => {
  await register("held");
  const folder = join(site.root, ADAPTERS);
  renameSync(folder, `${folder}.away`);
  expect((await problemIn(ADAPTERS)).message).toContain("cannot be read");
  await site.restart("registry");
  expect(await versionOf("held")).toBe("1");
  await expect(site.registry.call.putAdapter({ config: { name: "new" } })).rejects.toThrow("cannot be read");
  mkdirSync(folder);
  await expect.poll(() => find("held")).toBeUndefined();
  await register("afterwards");
  expect(await problems()).toEqual([]);
});

it("backs up its store while it runs", async () => {
  await register("saved");
  const { files } = await site.registry.stubs(ProcessService).backup({ name: "today" });
  expect(files).toEqual(["data/backups/today/registry.db"]);
  const copy = new Sqlite(join(site.root, files[0]));
  expect(copy.prepare("SELECT id FROM in_force").pluck().all()).toContain("saved");
  copy.close();
});

it("sets a damaged store aside and starts from the files, but leaves a newer one untouched", async () => {
  await register("survivor");
  const store = join(site.root, "data/registry.db");
  expect(await site.stop("registry")).toEqual([0]);
  const newer = readFileSync(store);
  newer.writeUInt32BE(99, 60);
  writeFileSync(store, newer);
  await expect(site.start("registry")).rejects.toThrow("format 99");
  expect(readFileSync(store).equals(newer)).toBe(true);
  await site.kill("registry");
  writeFileSync(store, Buffer.alloc(8192, "x"));
  await site.start("registry");
  expect(await versionOf("survivor")).toBe("1");
  expect(readdirSync(join(site.root, "data")).filter((name) => name.includes("damaged"))).toHaveLength(1);
});
