import { type ChildProcess, execFile, spawn, spawnSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync, existsSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { connect } from "amqplib";
import { sleep } from "../../lib/clock.ts";
import { needs } from "./needs.ts";

/** Debian's wrappers in /usr/sbin switch to the rabbitmq user and its folders, so the real scripts are run. */
const SCRIPTS = process.env.RABBITMQ_BIN ?? "/usr/lib/rabbitmq/bin";
/** What docs/cluster.md asks of a cluster's nodes. It bears on quorum queues alone. */
const ADVANCED_CONFIG = fileURLToPath(new URL("../../deploy/compose/rabbitmq-advanced.config", import.meta.url));
const BOOT_LIMIT_MS = 240_000;
const LOOPBACK_ONLY = "-kernel inet_dist_use_interface {127,0,0,1}";
const FRUGAL = "+S 2:2 +SDio 4 +sbwt none +sbwtdcpu none +sbwtdio none";
/** A node ends with the process that started it, however that ends. */
const HALT_WITH_PARENT = 'spawn(fun() -> io:get_line(""), halt() end)';

export interface RabbitOptions {
  /** Such as `rabbitmq_shovel`. */
  plugins?: string[];
  /** Virtual hosts beside `/`. Each is as good as a broker of its own, and costs no second boot. */
  vhosts?: string[];
  /** PEM files for an `amqps://` listener. */
  tls?: { ca: string; cert: string; key: string };
  /** Further lines for rabbitmq.conf. */
  config?: string[];
}

/** For `describe.skipIf(!hasRabbit())`. */
export function hasRabbit(): boolean {
  return needs("rabbitmq-server", "apt-get install rabbitmq-server", existsSync(join(SCRIPTS, "rabbitmq-server")));
}

/** A Python that has pika. Debian's package is for the system's own, which may not be the first on PATH. */
export function pikaPython(): string | undefined {
  const python = ["python3", "/usr/bin/python3"].find((each) => spawnSync(each, ["-c", "import pika"]).status === 0);
  return needs("pika", "apt-get install python3-pika", python !== undefined) ? python : undefined;
}

const RABBIT_USER = "fairlead";
export const RABBIT_PASSWORD = "pass-4c1d9e";

/** One rabbitmq-server on loopback, with a folder of its own. */
export class RabbitNode {
  readonly name: string;
  #process: ChildProcess | undefined;

  constructor(
    readonly folder: string,
    readonly port: number,
    readonly tlsPort: number,
    private readonly env: NodeJS.ProcessEnv,
  ) {
    this.name = env.RABBITMQ_NODENAME ?? "";
  }

  get url(): string {
    return this.urlOf("/");
  }

  get pid(): number | undefined {
    return this.#process?.pid;
  }

  /** `port` may be that of a relay in front of the node. */
  urlOf(vhost: string, port = this.port): string {
    return `amqp://${RABBIT_USER}:${RABBIT_PASSWORD}@127.0.0.1:${port}/${encodeURIComponent(vhost)}`;
  }

  /** Starts the node, again after `kill`, and resolves once it takes connections. */
  async start(): Promise<void> {
    if (this.#process !== undefined) return;
    const log = openSync(join(this.folder, "log"), "a");
    const child = spawn(join(SCRIPTS, "rabbitmq-server"), ["-noshell", "-eval", HALT_WITH_PARENT], {
      cwd: this.folder,
      env: this.env,
      stdio: ["pipe", log, log],
    });
    closeSync(log);
    this.#process = child;
    child.on("exit", () => {
      this.#process = undefined;
    });
    for (const endMs = performance.now() + BOOT_LIMIT_MS; !(await this.#answers()); await sleep(100)) {
      if (this.#process === child && performance.now() < endMs) continue;
      await this.kill();
      throw new Error(`${this.name} did not start:\n${this.log().slice(-4000)}`);
    }
  }

  async kill(signal: NodeJS.Signals = "SIGKILL"): Promise<void> {
    const child = this.#process;
    if (child === undefined) return;
    child.kill(signal);
    await once(child, "exit");
  }

  async restart(): Promise<void> {
    await this.kill();
    await this.start();
  }

  /** Kills the node and deletes all that it stored. */
  async wipe(): Promise<void> {
    await this.kill();
    rmSync(join(this.folder, "data"), { recursive: true, force: true });
  }

  /** Raises or clears a memory alarm, which blocks every connection that publishes. */
  async alarm(raised: boolean): Promise<void> {
    await this.ctl("set_vm_memory_high_watermark", raised ? "0" : "0.6");
  }

  async ctl(...args: string[]): Promise<string> {
    const command = join(SCRIPTS, "rabbitmqctl");
    return (await promisify(execFile)(command, ["-q", ...args], { cwd: this.folder, env: this.env })).stdout;
  }

  log(): string {
    return readFileSync(join(this.folder, "log"), "utf8");
  }

  async #answers(): Promise<boolean> {
    try {
      const connection = await connect(this.url, { timeout: 5000 });
      await connection.on("error", () => {}).close();
      return true;
    } catch {
      return false;
    }
  }
}

export interface RabbitCluster {
  nodes: RabbitNode[];
  urls: string[];
  /** Ends every process and deletes every folder. */
  stop(): Promise<void>;
}

export type Rabbit = RabbitNode & Pick<RabbitCluster, "stop">;

export async function startRabbit(options: RabbitOptions = {}): Promise<Rabbit> {
  const { nodes, stop } = await startRabbitCluster(options, 1);
  return Object.assign(nodes[0] as RabbitNode, { stop });
}

export async function startRabbitCluster(options: RabbitOptions = {}, size = 3): Promise<RabbitCluster> {
  if (!existsSync(join(SCRIPTS, "rabbitmq-server")))
    throw new Error(`no rabbitmq-server in ${SCRIPTS}; install it, or set RABBITMQ_BIN to its folder`);
  const root = mkdtempSync(join(tmpdir(), "fairlead-rabbit-"));
  const [epmdPort = 0, ...ports] = await freePorts(1 + 3 * size);
  const epmd = spawn("sh", ["-c", `epmd -address 127.0.0.1 -port ${epmdPort} & read _; kill $!`], {
    stdio: ["pipe", "ignore", "ignore"],
  });
  writeFileSync(join(root, ".erlang.cookie"), randomBytes(16).toString("hex"), { mode: 0o400 });
  const nodes: RabbitNode[] = [];
  for (let index = 0; index < size; index++)
    nodes.push(prepareNode(root, epmdPort, ports.splice(0, 3), options, nodes[0]));
  const stop = async (): Promise<void> => {
    await Promise.all(nodes.map((node) => node.kill()));
    epmd.stdin.end();
    // A node's helper may still be writing there, and this lists the folder afresh on each try.
    await rm(root, { recursive: true, force: true, maxRetries: 5 });
  };
  try {
    await nodes[0]?.start();
    await Promise.all(nodes.map((node) => node.start()));
  } catch (error) {
    await stop();
    throw error;
  }
  return { nodes, urls: nodes.map((node) => node.url), stop };
}

function prepareNode(
  root: string,
  epmdPort: number,
  [port = 0, tlsPort = 0, distributionPort = 0]: number[],
  { plugins = [], vhosts = [], tls, config = [] }: RabbitOptions,
  seed: RabbitNode | undefined,
): RabbitNode {
  const folder = join(root, String(port));
  mkdirSync(folder);
  const write = (name: string, text: string): string => {
    writeFileSync(join(folder, name), text);
    return join(folder, name);
  };
  const definitions = {
    users: [{ name: RABBIT_USER, password: RABBIT_PASSWORD, tags: ["administrator"] }],
    vhosts: ["/", ...vhosts].map((name) => ({ name })),
    permissions: ["/", ...vhosts].map((vhost) => ({
      user: RABBIT_USER,
      vhost,
      configure: ".*",
      write: ".*",
      read: ".*",
    })),
  };
  const lines = [
    `listeners.tcp.1 = 127.0.0.1:${port}`,
    "vm_memory_high_watermark.relative = 0.6",
    seed === undefined
      ? `load_definitions = ${write("definitions.json", JSON.stringify(definitions))}`
      : `cluster_formation.peer_discovery_backend = classic_config\ncluster_formation.classic_config.nodes.1 = ${seed.name}`,
    ...(tls === undefined
      ? []
      : [
          `listeners.ssl.1 = 127.0.0.1:${tlsPort}`,
          `ssl_options.cacertfile = ${tls.ca}`,
          `ssl_options.certfile = ${tls.cert}`,
          `ssl_options.keyfile = ${tls.key}`,
        ]),
    ...config,
  ];
  return new RabbitNode(folder, port, tlsPort, {
    PATH: process.env.PATH,
    LANG: "C.UTF-8",
    HOME: root,
    ERL_EPMD_PORT: String(epmdPort),
    ERL_EPMD_ADDRESS: "127.0.0.1",
    // A node would otherwise start an epmd that outlives it.
    ERL_FLAGS: "-start_epmd false",
    ERL_CRASH_DUMP_SECONDS: "0",
    RABBITMQ_NODENAME: `rabbit${port}@localhost`,
    RABBITMQ_DIST_PORT: String(distributionPort),
    RABBITMQ_CONF_ENV_FILE: join(folder, "none"),
    RABBITMQ_CONFIG_FILE: write("rabbitmq.conf", `${lines.join("\n")}\n`),
    RABBITMQ_ADVANCED_CONFIG_FILE: ADVANCED_CONFIG,
    RABBITMQ_ENABLED_PLUGINS_FILE: write("enabled_plugins", `[${plugins.join(",")}].\n`),
    RABBITMQ_MNESIA_BASE: join(folder, "data"),
    RABBITMQ_LOG_BASE: folder,
    RABBITMQ_LOGS: "-",
    // Makes the script exec the Erlang VM, so that the child's id is the broker's own.
    RABBITMQ_ALLOW_INPUT: "1",
    RABBITMQ_SERVER_ERL_ARGS: `${FRUGAL} +zdbbl 128000 ${LOOPBACK_ONLY}`,
    RABBITMQ_CTL_ERL_ARGS: `${FRUGAL} ${LOOPBACK_ONLY}`,
  });
}

/** From below the range that the kernel gives to outgoing connections, so that a restart finds them still free. */
async function freePorts(count: number): Promise<number[]> {
  const ports = new Set<number>();
  while (ports.size < count) {
    const server = createServer().listen(10_000 + Math.floor(Math.random() * 5000), "127.0.0.1");
    try {
      await once(server, "listening");
    } catch {
      continue;
    }
    ports.add((server.address() as AddressInfo).port);
    await once(server.close(), "close");
  }
  return [...ports];
}
