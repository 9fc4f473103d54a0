import { type ChildProcess, type SpawnOptions, spawn } from "node:child_process";
import { once } from "node:events";
import { findProgram } from "../../test/support/index.ts";
import { outputOf } from "../framework/results.ts";

const INSTALL = {
  "nats-server": "go install github.com/nats-io/nats-server/v2@v2.15.3",
  ghz: "go install github.com/bojand/ghz/cmd/ghz@v0.93.0",
  "rabbitmq-server": "apt-get install rabbitmq-server",
};

export type Tool = keyof typeof INSTALL;

/** Why a tool cannot be used, or undefined if it can. */
export function missing(tool: Tool): string | undefined {
  return findProgram(tool) === undefined ? `${tool} is not installed; run: ${INSTALL[tool]}` : undefined;
}

export function toolVersions(): Record<string, string> {
  const ghz = findProgram("ghz") ?? "ghz";
  const versions = {
    "nats-server": outputOf(findProgram("nats-server") ?? "nats-server", ["-v"])?.match(/v([\d.]+)/)?.[1],
    RabbitMQ: outputOf("dpkg-query", ["-Wf", `\${Version}`, "rabbitmq-server"])?.match(/^[\d.]+/)?.[0],
    // Built by `go install`, ghz calls its own version "dev".
    ghz: outputOf("go", ["version", "-m", ghz])?.match(/bojand\/ghz\s+v([\d.]+)/)?.[1],
  };
  return Object.fromEntries(Object.entries(versions).filter((entry): entry is [string, string] => Boolean(entry[1])));
}

/** Starts a program that is killed when this process exits. */
export function spawnOwned(program: string, args: string[], options: SpawnOptions): ChildProcess {
  const child = spawn(findProgram(program) ?? program, args, options);
  const kill = (): boolean => child.kill("SIGKILL");
  process.on("exit", kill);
  return child.on("exit", () => process.off("exit", kill));
}

export async function end(child: ChildProcess): Promise<void> {
  if (child.kill("SIGKILL")) await once(child, "exit");
}
