import { type ChildProcess, fork } from "node:child_process";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import type { ProcessReport } from "../../lib/process/lifetime.ts";
import { cleanEnv, MAIN } from "./cli.ts";

/** A line of a log: pino's JSON, or for any other output just `msg`. */
export interface LogLine {
  name: string;
  msg: string;
  level?: number;
  [field: string]: unknown;
}

/** One `fairlead` process. It holds an IPC channel, so it stops by itself if the tests die. */
export class SiteProcess {
  /** Rejects, with the reason, if it refuses to start or dies first. */
  readonly started: Promise<void>;
  /** Its exit code; null if a signal ended it. */
  readonly exited: Promise<number | null>;
  readonly #child: ChildProcess;

  constructor(
    name: string,
    args: string[],
    env: NodeJS.ProcessEnv | undefined,
    log: (line: LogLine) => void,
    launcher: string[] = [],
  ) {
    const [execPath, ...execArgv] = [...launcher, process.execPath];
    const child = fork(MAIN, [name, ...args], {
      env: cleanEnv(env),
      execPath,
      execArgv,
      stdio: ["ignore", "ignore", "pipe", "ipc"],
    });
    this.#child = child;
    const lastLines: string[] = [];
    createInterface({ input: child.stderr as Readable }).on("line", (text) => {
      if (lastLines.push(text) > 20) lastLines.shift();
      log(parseLine(name, text));
    });
    this.exited = new Promise((resolve) => child.on("exit", resolve));
    this.started = new Promise((resolve, reject) => {
      child.once("message", (report: ProcessReport) =>
        report.kind === "started" ? resolve() : reject(new Error(`${name} refused to start: ${report.message}`)),
      );
      child.on("error", reject);
      child.on("close", () => reject(new Error(`${name} ended before it started:\n${lastLines.join("\n")}`)));
    });
  }

  get pid(): number {
    return this.#child.pid as number;
  }

  get running(): boolean {
    return this.#child.exitCode === null && this.#child.signalCode === null;
  }

  end(signal: NodeJS.Signals): Promise<number | null> {
    this.#child.kill(signal);
    return this.exited;
  }
}

function parseLine(name: string, text: string): LogLine {
  try {
    if (text.startsWith("{")) return { name, msg: "", ...JSON.parse(text) };
  } catch {
    // A line cut short by a kill.
  }
  return { name, msg: text };
}

/** An orphan that has ended counts as dead, though in a container nobody may ever reap it. */
export function isAlive(pid: number): boolean {
  try {
    process.kill(pid, 0);
    return process.platform !== "linux" || !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8"));
  } catch {
    return false;
  }
}
