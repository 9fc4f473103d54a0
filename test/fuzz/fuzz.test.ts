import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { expect, it } from "vitest";
import { MIB } from "../../lib/units.ts";

const MAIN = fileURLToPath(new URL("main.ts", import.meta.url));
const RUNS = 1500;

it("every parser survives seeded fuzzing under a memory cap", async () => {
  const flags = ["--max-old-space-size=128", "--import", "tsx", MAIN, String(RUNS), "20261221"];
  const { stdout } = await promisify(execFile)(process.execPath, flags, { timeout: 110_000 });
  const { outcomes, peakResidentBytes } = JSON.parse(stdout);
  // The heap's cap does not cover buffers.
  expect(peakResidentBytes).toBeLessThan(400 * MIB);
  for (const [name, { taken, refused }] of Object.entries(outcomes)) {
    expect(Math.min(taken, refused), `${name} must meet both good and bad input`).toBeGreaterThan(RUNS / 50);
  }
});
