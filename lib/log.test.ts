import { spawn } from "node:child_process";
import { once } from "node:events";
import { expect, it, onTestFinished } from "vitest";

const SCRIPT = `
import { openLog } from "./dist/lib/log.js";
const log = await openLog({ logLevel: "info", logFormat: "json", site: "central" }, "test");
process.stdin.once("data", () => {
  for (const line of ["one", "two", "last"]) log.info(line);
  process.exit(7);
});`;

function start() {
  const child = spawn(process.execPath, ["--input-type=module", "-e", SCRIPT]);
  onTestFinished(() => void child.kill("SIGKILL"));
  return child;
}

it("writes its last lines at exit", async () => {
  const child = start();
  child.stdin.write("go");
  expect((await child.stderr.toArray()).join("")).toContain('"msg":"last"');
});

it("lets a process exit when nobody reads its log any more", async () => {
  const child = start();
  await once(child.stderr.destroy(), "close");
  child.stdin.write("go");
  expect(await once(child, "exit")).toEqual([7, null]);
}, 20_000);
