import { type ChildProcess, spawn } from "node:child_process";
import { fileURLToPath } from "node:url";

/** The built command. */
export const MAIN = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

export interface CliOptions {
  /** Standard input, which is then closed. With `null` it stays open, as `run.process.stdin`. */
  input?: string | Uint8Array | null;
  env?: NodeJS.ProcessEnv;
  cwd?: string;
  /** It is killed after this long; 100 s by default. */
  timeoutMs?: number;
}

export interface CliResult {
  /** Null if a signal ended it. */
  code: number | null;
  stdout: string;
  stderr: string;
  /** Standard output as it was written. */
  bytes: Buffer;
}

/** Await it for the result, or look at it while it runs. */
export interface CliRun extends Promise<CliResult> {
  process: ChildProcess;
  soFar(): CliResult;
}

/** This process's environment without any Fairlead settings of the person who runs the tests. */
export function cleanEnv(extra: NodeJS.ProcessEnv = {}): NodeJS.ProcessEnv {
  return { ...Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^FAIRLEAD_/.test(name))), ...extra };
}

/** Runs `fairlead`. It never rejects for an exit code. */
export function runCli(args: string[], { input = "", env, cwd, timeoutMs = 100_000 }: CliOptions = {}): CliRun {
  const child = spawn(process.execPath, [MAIN, ...args], { env: cleanEnv(env), cwd, timeout: timeoutMs });
  const out: Buffer[] = [];
  const err: Buffer[] = [];
  child.stdout.on("data", (chunk) => out.push(chunk));
  child.stderr.on("data", (chunk) => err.push(chunk));
  child.stdin.on("error", () => {});
  if (input !== null) child.stdin.end(input);
  const soFar = (): CliResult => {
    const bytes = Buffer.concat(out);
    return { code: child.exitCode, stdout: bytes.toString(), stderr: Buffer.concat(err).toString(), bytes };
  };
  const done = new Promise<CliResult>((resolve, reject) =>
    child.on("error", reject).on("close", () => resolve(soFar())),
  );
  return Object.assign(done, { process: child, soFar });
}
