import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { checkPath } from "../../services/registry/check.ts";
import { runCli } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const ADAPTERS = "config/drex-shared/adapters";
const LIMITS = { maxFile: 1000, maxTopic: 255 };
const mesh = useMesh();

it.concurrent("prints a site's files as they are understood, and writes nothing", async () => {
  const site = await mesh.prepare("central", { vessels: ["1"] });
  site.write(`${ADAPTERS}/a.json`, '{"name": "a", "DIRECT": {"enable": "True"}, "Vers": 1}');
  expect(await runCli(["check", "."], { cwd: site.root })).toMatchObject({
    code: 0,
    stdout:
      `${ADAPTERS}/a.json: adapter {"Name":"a","Direct":{"Enable":true,"EnableFeedback":false}}\n` +
      'config/drex-central/vessels/1.json: vessel {"Imo":"1","Name":"Vessel 1"}\n',
    stderr: expect.stringMatching(
      /^warning: .*a.json:1: Vers: .*did you mean Ver\?\n2 valid files, 0 errors, 1 warning/,
    ),
  });
  expect(existsSync(join(site.root, "data"))).toBe(false);
});

it.concurrent("exits 1 for an invalid file, with its line and mend in the JSON", async () => {
  const file = (await mesh.prepare("central")).write("a.json", '{\n"Name": "a",\n}');
  const { code, stdout } = await runCli(["check", file, "--json"]);
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toMatchObject({ ok: false, problems: [{ file, line: 2, mend: "remove the comma" }] });
});

it("tells the kind of a loose file by its keys, and the cloud by its root", async () => {
  const site = await mesh.prepare("cloud", { adapters: ["acme:app"], tenants: ["acme"] });
  const kinds = (path, tier) => checkPath(path, { ...LIMITS, tier }).registrations.map(({ kind }) => kind);
  expect(kinds(join(site.root, "config"))).toEqual(["adapter", "tenant"]);
  expect(kinds(site.write("loose/v.json", { imo: 1, Name: "Ship" }))).toEqual(["vessel"]);
  const loose = site.write("loose/a.json", { Name: "acme:app" });
  expect([kinds(loose), kinds(loose, "cloud")]).toEqual([[], ["adapter"]]);
});

it("refuses a path that is missing or holds nothing", async () => {
  const { root } = await mesh.prepare("central");
  expect(() => checkPath(join(root, "none"), LIMITS)).toThrow("no such file or folder");
  expect(() => checkPath(root, LIMITS)).toThrow("holds no .json file");
});

it("reads past whatever else lies in a folder", async () => {
  const site = await mesh.prepare("central");
  const folder = join(site.write(`${ADAPTERS}/notepad.json.txt`, "{}"), "..");
  for (const name of ["._a.json", "a.json~", "README"]) site.write(`${ADAPTERS}/${name}`, "\0");
  mkdirSync(join(folder, "folder.json"));
  symlinkSync("nowhere", join(folder, "link.json"));
  execFileSync("mkfifo", [join(folder, "pipe.json")]);
  writeFileSync(Buffer.from(join(folder, "sj\xf8.json"), "latin1"), '{"Name": "unzipped"}');
  const { registrations, problems } = checkPath(folder, LIMITS);
  expect(registrations.map(({ config }) => config)).toEqual([{ Name: "unzipped" }]);
  expect(problems.map(({ file, warning }) => [file.slice(folder.length + 1), warning])).toEqual([
    ["folder.json", false],
    ["link.json", false],
    ["notepad.json.txt", true],
    ["pipe.json", false],
  ]);
});
