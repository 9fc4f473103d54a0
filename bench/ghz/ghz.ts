import { once } from "node:events";
import { readFileSync } from "node:fs";
import type { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { spawnOwned } from "../support/tools.ts";
import { sum } from "../support/usage.ts";

/** Paths in the scenario files start here. */
const PROJECT = fileURLToPath(new URL("../../", import.meta.url));

export const SCENARIOS = {
  unary: { listener: "router", messagesPerCall: 1 },
  batch: { listener: "router", messagesPerCall: 100 },
  stream: { listener: "router", messagesPerCall: 1000 },
  registry: { listener: "registry", messagesPerCall: 0 },
} as const;

export type Scenario = keyof typeof SCENARIOS;

export interface GhzRun {
  seconds: number;
  /** How long each call took, by its gRPC status in ghz's spelling, such as `OK` or `ResourceExhausted`. */
  milliseconds: Record<string, number[]>;
  calls: number;
  ok: number;
  errors: Record<string, number>;
}

function fileOf(scenario: Scenario): string {
  return `${PROJECT}bench/ghz/scenarios/${scenario}.json`;
}

export function callsIn(scenario: Scenario): number {
  return JSON.parse(readFileSync(fileOf(scenario), "utf8")).total;
}

/** Runs a scenario against HOST:PORT. `flags` override its file. */
export async function runGhz(scenario: Scenario, address: string, flags: string[] = []): Promise<GhzRun> {
  const args = ["--config", fileOf(scenario), "--format", "json", ...flags, address];
  const ghz = spawnOwned("ghz", args, { cwd: PROJECT, stdio: ["ignore", "pipe", "pipe"] });
  const [output, complaint, [code]] = await Promise.all([
    text(ghz.stdout as Readable),
    text(ghz.stderr as Readable),
    once(ghz, "exit"),
  ]);
  if (code !== 0) throw new Error(`ghz failed on ${scenario}: ${complaint.trim()}`);
  const report = JSON.parse(output);
  const milliseconds: GhzRun["milliseconds"] = {};
  for (const { status, latency } of report.details ?? []) {
    milliseconds[status] ??= [];
    milliseconds[status].push(latency / 1e6);
  }
  const statuses: Record<string, number> = report.statusCodeDistribution;
  return {
    seconds: report.total / 1e9,
    milliseconds,
    calls: sum(Object.values(statuses)),
    ok: statuses.OK ?? 0,
    errors: report.errorDistribution ?? {},
  };
}

export function allSucceeded(run: GhzRun): GhzRun {
  if (run.ok > 0 && run.ok === run.calls) return run;
  throw new Error(`${run.ok} of ${run.calls} calls succeeded: ${JSON.stringify(run.errors)}`);
}
