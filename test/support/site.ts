import { mkdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { SERVICE_NAMES, type ServiceName } from "../../cli/services.ts";
import { argumentsOf } from "../../cli/site-flags.ts";
import { FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import type { LinkStatus, SiteStatus } from "../../gen/fairlead/v1/status_pb.ts";
import { type ClientAccess, Upstream } from "../../lib/grpc/client.ts";
import type { Relay } from "../../lib/relay/relay.ts";
import { type GivenSettings, type Listener, PORT_OFFSETS } from "../../lib/settings.ts";
import { type CliOptions, type CliRun, runCli } from "./cli.ts";
import { isAlive, type LogLine, SiteProcess } from "./site-process.ts";
import { until } from "./until.ts";

/** `up` is the supervisor, with all four services under it. */
export type ProcessName = ServiceName | "up";

/** A name, for an adapter with a direct and a feedback inbox, or the keys of its file that differ from that. */
export type Adapter = string | ({ Name: string } & Record<string, unknown>);

export interface SiteOptions {
  /** Registry, Router and Feedback by default. `[]` starts nothing; `["up"]` runs the supervisor. */
  processes?: ProcessName[];
  adapters?: Adapter[];
  /** At Central, the imos to register. */
  vessels?: string[];
  /** At the cloud, the tenant ids to register. */
  tenants?: string[];
  /** Site flags by their setting's name, such as `{ maxBody: "1MiB", upstream: [url] }`. */
  settings?: GivenSettings;
  env?: NodeJS.ProcessEnv;
  /** How the site's stubs authenticate. */
  access?: ClientAccess;
}

const MAX_LOG_LINES = 20_000;

/** One site as real processes, on its own ports and folder. `Mesh` makes them. */
export class Site {
  /** What its processes have logged, across restarts. */
  readonly logs: LogLine[] = [];
  /** Changes to these two apply to the processes started afterwards. */
  readonly settings: GivenSettings;
  readonly env: NodeJS.ProcessEnv;
  access: ClientAccess | undefined;
  /** A command that runs Node for its processes, such as a `SmallDisk`'s `inside`. */
  launcher: string[] = [];
  /** The relay to the tier above, if the mesh linked it through one. */
  relay!: Relay;
  readonly #processes = new Map<ProcessName, SiteProcess>();
  readonly #upstreams = new Map<string, { close(): void }>();
  readonly #usual: ProcessName[];

  constructor(
    /** Such as `central` or `vessel:1`. */
    readonly name: string,
    readonly root: string,
    readonly port: number,
    options: SiteOptions,
  ) {
    this.settings = { ...options.settings };
    this.env = { ...options.env };
    this.access = options.access;
    this.#usual = options.processes ?? SERVICE_NAMES.filter((each) => each !== "gateway");
    mkdirSync(root, { recursive: true });
    for (const adapter of options.adapters ?? []) this.writeAdapter(adapter);
    for (const imo of options.vessels ?? []) this.writeVessel(imo);
    for (const id of options.tenants ?? []) this.writeTenant(id);
  }

  /** HOST:PORT of one of its listeners. */
  address(listener: Listener = "router"): string {
    return `127.0.0.1:${this.port + PORT_OFFSETS[listener]}`;
  }

  url(listener: "sync" | "gateway"): string {
    return `http://${this.address(listener)}`;
  }

  /** The flags that its processes are started with. */
  get flags(): string[] {
    return argumentsOf({ root: this.root, site: this.name, port: String(this.port), ...this.settings });
  }

  get router(): Upstream<typeof RouterService> {
    return this.#upstream(RouterService, "router");
  }

  get registry(): Upstream<typeof RegistryService> {
    return this.#upstream(RegistryService, "registry");
  }

  get feedback(): Upstream<typeof FeedbackService> {
    return this.#upstream(FeedbackService, "feedback");
  }

  /** Starts the named processes, or the site's usual ones, unless they run. Resolves once they listen. */
  async start(...names: ProcessName[]): Promise<void> {
    const starting = (names.length > 0 ? names : this.#usual).filter((name) => !this.#processes.get(name)?.running);
    for (const name of starting) {
      this.#processes.set(name, new SiteProcess(name, this.flags, this.env, (line) => this.#log(line), this.launcher));
    }
    await Promise.all(starting.map((name) => this.#processes.get(name)?.started));
    // A stub that failed while its process was down would fail the next call too, from its backoff or breaker.
    for (const name of starting) this.closeStubs(name);
  }

  /** `kill -9` of the named processes, or of all. One that `up` runs is restarted by it. */
  async kill(...names: ProcessName[]): Promise<void> {
    await this.#end("SIGKILL", names);
  }

  /** SIGTERM to the named processes, or to all. Gives their exit codes. */
  stop(...names: ProcessName[]): Promise<(number | null)[]> {
    return this.#end("SIGTERM", names);
  }

  /** `kill -9`, then start. */
  async restart(...names: ProcessName[]): Promise<void> {
    await this.kill(...names);
    await this.start(...names);
  }

  /** The id of the process that last ran under this name. */
  pid(name: ProcessName): number {
    const supervised = this.logs.findLast((line) => line.process === name && line.processId !== undefined);
    const pid = this.#processes.get(name)?.pid ?? supervised?.processId;
    if (pid === undefined) throw new Error(`${name} has not run on ${this.name}`);
    return pid as number;
  }

  /** Writes a file under the root, whole at once. Anything but text or bytes is written as JSON. Gives its path. */
  write(path: string, content: unknown): string {
    const file = join(this.root, path);
    const draft = join(this.root, ".draft");
    mkdirSync(dirname(file), { recursive: true });
    const asIs = typeof content === "string" || content instanceof Uint8Array;
    writeFileSync(draft, asIs ? content : JSON.stringify(content, null, 2));
    renameSync(draft, file);
    return file;
  }

  remove(path: string): void {
    rmSync(join(this.root, path), { recursive: true, force: true });
  }

  writeAdapter(adapter: Adapter): string {
    const keys = typeof adapter === "string" ? { Name: adapter } : adapter;
    const content = { Ver: "1.0.0", Direct: { Enable: true, EnableFeedback: true }, ...keys };
    return this.write(`config/drex-shared/adapters/${fileName(keys.Name)}`, content);
  }

  writeVessel(imo: string, keys: object = {}): string {
    return this.write(`config/drex-central/vessels/${fileName(imo)}`, { Imo: imo, Name: `Vessel ${imo}`, ...keys });
  }

  writeTenant(id: string, keys: object = {}): string {
    return this.write(`config/drex-cloud/tenants/${fileName(id)}`, { Id: id, Name: `Tenant ${id}`, ...keys });
  }

  /** Writes adapters' files, and waits until the Router knows their names. */
  async register(...adapters: Adapter[]): Promise<void> {
    for (const adapter of adapters) this.writeAdapter(adapter);
    await this.knows(...adapters);
  }

  async knows(...adapters: Adapter[]): Promise<void> {
    const wanted = adapters.map((adapter) => (typeof adapter === "string" ? adapter : adapter.Name));
    const known = async () => {
      const { adapters } = await this.status();
      return wanted.every((name) => adapters.some((each) => each.name === name));
    };
    await until(known, { what: `${this.name} to know ${wanted.join(", ")}` });
  }

  async status(): Promise<SiteStatus> {
    return (await this.router.call.getStatus({})).status as SiteStatus;
  }

  /** The link to a site or tenant; by default the one above. */
  async link(peer?: string): Promise<LinkStatus> {
    const { links } = await this.status();
    const link = links.find((each) => (peer ? each.site === peer || each.tenant === peer : each.upstream));
    if (link === undefined) throw new Error(`${this.name} has no link to ${peer ?? "a tier above"}`);
    return link;
  }

  /** Waits for a link to be up. */
  async linked(peer?: string): Promise<void> {
    const up = async () => {
      const link = await this.link(peer);
      if (!link.up) throw new Error(link.reason);
      return true;
    };
    await until(up, { what: `the link of ${this.name} to be up` });
  }

  /** Waits for a log line, any part of whose JSON matches. */
  logged(pattern: RegExp | string): Promise<LogLine> {
    const matches = (text: string) => (typeof pattern === "string" ? text.includes(pattern) : pattern.test(text));
    const find = () => this.logs.find((line) => matches(line.msg) || matches(JSON.stringify(line)));
    return until(find, { what: `${this.name} to log ${pattern}` });
  }

  /** Runs a command against this site. */
  cli(args: string[], options: CliOptions = {}): CliRun {
    return runCli(args, { ...options, env: { FAIRLEAD_AT: this.address(), ...options.env } });
  }

  /** Closes the stubs of one process, or of all; they are made again when next used. */
  closeStubs(only: ProcessName = "up"): void {
    for (const [name, upstream] of this.#upstreams) {
      if (only !== "up" && only !== name) continue;
      upstream.close();
      this.#upstreams.delete(name);
    }
  }

  #upstream<Service extends typeof RouterService | typeof RegistryService | typeof FeedbackService>(
    service: Service,
    name: Listener,
  ): Upstream<Service> {
    if (!this.#upstreams.has(name))
      this.#upstreams.set(name, new Upstream(service, name, this.address(name), this.access));
    return this.#upstreams.get(name) as Upstream<Service>;
  }

  async #end(signal: NodeJS.Signals, names: ProcessName[]): Promise<(number | null)[]> {
    const supervised = this.#processes.get("up")?.running === true;
    const under = supervised && signal === "SIGKILL" ? SERVICE_NAMES.filter((name) => this.#hasRun(name)) : [];
    const ending = names.length > 0 ? names : [...this.#processes.keys(), ...under];
    const end = async (name: ProcessName) => {
      const own = this.#processes.get(name);
      if (own !== undefined) return own.end(signal);
      const pid = this.pid(name);
      if (isAlive(pid)) process.kill(pid, signal);
      await until(() => !isAlive(pid));
      return null;
    };
    return Promise.all(ending.map(end));
  }

  #hasRun(name: ServiceName): boolean {
    return this.logs.some((line) => line.process === name && line.processId !== undefined);
  }

  #log(line: LogLine): void {
    if (this.logs.push(line) > 2 * MAX_LOG_LINES) this.logs.splice(0, MAX_LOG_LINES);
    if (process.env.SHOW_LOGS) process.stderr.write(`${this.name} ${JSON.stringify(line)}\n`);
  }
}

function fileName(id: string): string {
  return `${encodeURIComponent(id)}.json`;
}
