import { type ChildProcess, fork } from "node:child_process";
import { fileURLToPath } from "node:url";
import { messageOf } from "../lib/errors.ts";
import type { ProcessReport } from "../lib/process/lifetime.ts";

const MAIN = fileURLToPath(new URL("./main.js", import.meta.url));

/** Longer than a process allows itself for stopping. */
const KILL_AFTER_MS = 15_000;

/** A `fairlead` command as a child process. It stops by itself when this process ends, however that ends. */
export class Child {
  /** Its report on starting; undefined if it ended without one. */
  readonly report: Promise<ProcessReport | undefined>;
  /** How it ended, in words. */
  readonly ended: Promise<string>;
  readonly #process: ChildProcess;

  /** `log` is the file descriptor that takes its output. */
  constructor(args: string[], log = 2, env: NodeJS.ProcessEnv = process.env) {
    const child = fork(MAIN, args, { stdio: ["ignore", log, log, "ipc"], env });
    this.#process = child;
    this.ended = new Promise((resolve) => {
      child.on("error", (error) => child.pid === undefined && resolve(`could not start: ${messageOf(error)}`));
      child.on("close", (code, signal) => resolve(signal ? `was ended by ${signal}` : `exited with status ${code}`));
    });
    this.report = new Promise((resolve) => {
      child.once("message", (report) => resolve(report as ProcessReport));
      void this.ended.then(() => resolve(undefined));
    });
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  /** Asks it to finish its work, and kills it if it does not. */
  async stop(): Promise<void> {
    this.#process.kill("SIGTERM");
    const timer = setTimeout(() => this.#process.kill("SIGKILL"), KILL_AFTER_MS);
    await this.ended;
    clearTimeout(timer);
  }
}
