import { execFile } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { cleanEnv } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";

const FOLDER = "examples/typescript";
const mesh = useMesh();
const env = {};
const ran = new Set();

/** Runs an example against the real sites, unless `sites` says otherwise. */
function run(name, args = [], sites = env) {
  ran.add(name);
  const command = ["--import", "tsx", join(FOLDER, name), ...args];
  let child = null;
  const done = new Promise((resolve) => {
    child = execFile(process.execPath, command, { env: cleanEnv(sites), timeout: 100_000 }, (error, stdout, stderr) =>
      resolve({ failed: error !== null, lines: stdout.trimEnd().split("\n"), stderr }),
    );
  });
  return Object.assign(done, { child });
}

const printed = (...lines) => ({ failed: false, lines, stderr: "" });

describe("the TypeScript examples", () => {
  beforeAll(async () => {
    const { central, vessel } = await mesh.pair({ adapters: ["office"] }, { adapters: ["crew"] });
    Object.assign(env, { CENTRAL: central.address(), VESSEL: vessel.address() });
  });

  it("send telemetry", async () => {
    expect(await run("telemetry.ts")).toEqual(
      printed("Central has 1000 readings, of up to 100 rpm", "The message for central/nobody failed as BAD_APP"),
    );
  });

  it("ask for stock, on real sites and in memory", async () => {
    const answers = printed("impeller: 4 in stock", "anchor: we do not keep the part anchor");
    expect(await Promise.all([run("request-reply.ts"), run("request-reply.ts", [], {})])).toEqual([answers, answers]);
  });

  it("copy a file", async () => {
    const [file, copy, content] = [join(mesh.folder, "file"), join(mesh.folder, "copy"), randomBytes(6_000_000)];
    writeFileSync(file, content);
    const hash = createHash("sha256").update(content).digest("hex");
    expect(await run("file-transfer.ts", [file, copy])).toEqual(printed(`The copy is whole: SHA-256 ${hash}`));
    expect(readFileSync(copy).equals(content)).toBe(true);
  });

  it("undo an order that fails midway", async () => {
    expect(await run("spare-parts.ts", [join(mesh.folder, "undone"), "7", "impeller", "Ittoqqortoormiit"])).toEqual(
      printed(
        ...["reserve", "charge", "refund", "release"].map((action) => `Central: ${action} impeller`),
        "Order 7 is undone, since ship failed: central/office failed: no ship calls there",
      ),
    );
  });

  it("finish an order whose process was killed midway", async () => {
    const folder = join(mesh.folder, "resumed");
    const state = join(folder, "vessel", "spare-parts%2F8.json");
    const [, vessel] = mesh.sites;
    vessel.relay.setProfile({ roundTripMs: 400, bitsPerSecond: 10_000_000 });
    const first = run("spare-parts.ts", [folder, "8", "gasket", "Bergen"]);
    await expect.poll(() => existsSync(state) && JSON.parse(readFileSync(state, "utf8")).step).toBe("charge");
    first.child.kill("SIGKILL");
    vessel.relay.setProfile("lan");
    expect([...(await first).lines, ...(await run("spare-parts.ts", [folder])).lines]).toEqual([
      ...["reserve", "charge", "ship"].map((action) => `Central: ${action} gasket`),
      "Order 8 arrives at Bergen in 6 days",
    ]);
  });

  it("are all run here", () => {
    const runnable = (name) => readFileSync(join(FOLDER, name), "utf8").includes(`npx tsx ${FOLDER}/${name}`);
    expect([...ran].sort()).toEqual(readdirSync(FOLDER).filter(runnable).sort());
  });
});
