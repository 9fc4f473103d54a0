import { fork } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { formatDuration } from "../../lib/units.ts";
import type { Case } from "./case.ts";
import type { CaseResult } from "./results.ts";
import type { Row } from "./row.ts";

export interface RunOptions {
  file?: string;
  runs: number;
}

/** What a case's process tells the runner. */
export type CaseReport =
  | { kind: "row"; row: Row }
  | { kind: "skipped"; reason: string }
  | { kind: "failed"; reason: string }
  | { kind: "wants-turn" }
  | { kind: "ends-turn" };

const DEFAULT_LIMIT_MS = 300_000;
const STOP_GRACE_MS = 5000;

/** Runs each case in a process of its own, so that one that crashes or hangs costs only its own figures. */
export class Runner {
  #lastTurn: Promise<void> = Promise.resolve();

  constructor(private readonly options: RunOptions) {}

  async run(name: string, definition: Omit<Case, "run">): Promise<Omit<CaseResult, "conditions">> {
    const startedMs = performance.now();
    const result: Omit<CaseResult, "conditions"> = { title: definition.title, rows: [], skipped: [], seconds: 0 };
    const options = { ...this.options, runs: Math.min(this.options.runs, definition.mostRuns ?? this.options.runs) };
    const scratch = mkdtempSync(join(tmpdir(), "fairlead-bench-"));
    const child = fork(new URL("./case-process.ts", import.meta.url), [name, JSON.stringify(options)], {
      execArgv: ["--import", "tsx"],
      stdio: ["ignore", 2, 2, "ipc"],
      env: { ...process.env, TMPDIR: scratch },
    });
    const exited = once(child, "exit");
    let endTurn = (): void => {};
    child.on("message", (report: CaseReport) => {
      if (report.kind === "row") result.rows.push(report.row);
      else if (report.kind === "skipped") result.skipped.push(report.reason);
      else if (report.kind === "failed") result.failure ??= report.reason;
      else if (report.kind === "ends-turn") endTurn();
      else {
        this.#lastTurn = this.#lastTurn.then(async () => {
          const ended = new Promise<void>((resolve) => {
            endTurn = resolve;
          });
          child.send("your-turn", () => {});
          await Promise.race([ended, exited]);
        });
      }
    });
    const limitMs = (definition.limitMs ?? DEFAULT_LIMIT_MS) * (definition.waits ? 1 : options.runs);
    const timer = setTimeout(() => {
      result.failure ??= `not done after ${formatDuration(limitMs)}`;
      child.kill("SIGTERM");
      setTimeout(() => child.kill("SIGKILL"), STOP_GRACE_MS).unref();
    }, limitMs);
    const [code, signal] = await exited;
    clearTimeout(timer);
    rmSync(scratch, { recursive: true, force: true, maxRetries: 5 });
    if (code !== 0) result.failure ??= `its process ended with ${signal ?? `status ${code}`}`;
    return { ...result, seconds: (performance.now() - startedMs) / 1000 };
  }
}
