import { afterAll, describe, expect, it } from "vitest";
import { claimPorts, runCli } from "../support/index.ts";

const block = await claimPorts();
const nowhere = `127.0.0.1:${block.port}`;
const run = (line: string) => runCli(line.split(" "), { env: { FAIRLEAD_AT: nowhere } });
afterAll(block.release);

describe.concurrent("without a site", () => {
  it.each([
    ["sned", "Did you mean send?"],
    ["up --site central", "--root: missing"],
    ["send --from a --to reports hi", "--to: "],
    ["send --from a --to central/b hi --lines x", "give only one"],
    ["send --from a --to central/b hi --ttl soon", "--ttl: "],
    ["broadcast --from a --topic a.* --central wide hi", "--topic: "],
    ["receive --as a --count 0", "--count: "],
    ["link set", "--daily-budget"],
    ["link pause acme", "tenant:<id>"],
    ["status --at nonsense", "HOST:PORT"],
  ])("`%s` is a wrong call", async (line, expected) => {
    const { code, stdout, stderr } = await run(line);
    expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
    expect(stderr).toMatch(/^fairlead: .*\n$/);
    expect(stderr).toContain(expected);
  });

  it.each(["send --from a --to central/b hi", "receive --as a", "status"])(
    "`%s` fails in one line with the address",
    async (line) => {
      const { code, stderr } = await run(line);
      expect(code).toBe(1);
      expect(stderr).toMatch(new RegExp(`^fairlead: cannot reach the Router at ${nowhere} .*\n$`));
    },
  );

  it("says how --at led to Feedback's address", async () => {
    const { code, stderr } = await run("failures count");
    expect(code).toBe(1);
    expect(stderr).toContain(`--at must be its Router, and is ${nowhere}`);
  });

  it("prints help as a result", async () => {
    const { code, stdout } = await run("up --help");
    expect(code).toBe(0);
    expect(stdout).toContain("--upstream <URL>");
  });
});
