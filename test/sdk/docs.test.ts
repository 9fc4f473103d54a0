// Runs every js block of these pages as a program, and waits for the lines that its `// prints` comments promise.
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { beforeAll, describe, it } from "vitest";
import { cleanEnv } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const PAGES = ["README.md", "docs/sdk.md"];
/** The addresses that `npm start` gives Central and its first vessel, and the sites that stand in for them. */
const DEMO_ADDRESSES = { "127.0.0.1:7400": "central", "127.0.0.1:7410": "vessel" };

const blocksOf = (page) =>
  [...readFileSync(page, "utf8").matchAll(/^```(?:js|ts)\n(.*?)^```/gms)].map(([, code]) => code);
const mesh = useMesh();
const sites = {};

beforeAll(async () => {
  const names = PAGES.flatMap(blocksOf).flatMap((code) =>
    [...code.matchAll(/connect\("(.+?)"/g)].map(([, name]) => name),
  );
  const adapters = [...new Set(names)].map((Name) => ({ Name, Broadcast: { Enable: true, Topics: ["alarm.#"] } }));
  sites.central = await mesh.site("central", { adapters });
  sites.vessel = await mesh.site("vessel:9000001", { adapters, above: sites.central });
});

describe.each(PAGES)("%s", (page) => {
  const blocks = blocksOf(page).map((code, index) => ({ code, number: index + 1 }));

  it.concurrent.for(blocks)("runs block $number", async ({ code }, { expect, onTestFinished }) => {
    const promised = [...code.matchAll(/\/\/ prints (.*)/g)].map(([, line]) => line).sort();
    expect(promised).not.toEqual([]);
    const program = code.replace(/[\w.]+:74\d\d\b/g, (address) => sites[DEMO_ADDRESSES[address]].address());
    const env = cleanEnv({ FAIRLEAD_AT: sites.central.address(), FORCE_COLOR: "0", NO_COLOR: undefined });
    const child = spawn(process.execPath, ["--input-type=module", "--eval", program], { env });
    onTestFinished(() => child.kill("SIGKILL"));
    let output = "";
    for (const stream of [child.stdout, child.stderr]) stream.on("data", (chunk) => (output += chunk));
    await expect.poll(() => output.trimEnd().split("\n").sort(), { timeout: 90_000 }).toEqual(promised);
    const keepsListening = /\.(handle\w*|subscribe)\(/.test(code) && !/^await .*\.drain\(\)/m.test(code);
    await expect.poll(() => child.exitCode).toBe(keepsListening ? null : 0);
  });
});
