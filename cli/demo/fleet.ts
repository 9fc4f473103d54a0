import { closeSync, mkdirSync, mkdtempSync, openSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { vesselSite } from "../../lib/address.ts";
import { FairleadError } from "../../lib/errors.ts";
import { BLOCK_SIZE, claimBlock } from "../../lib/relay/ports.ts";
import { Relay } from "../../lib/relay/relay.ts";
import { type GivenSettings, PORT_OFFSETS } from "../../lib/settings.ts";
import { Child } from "../child.ts";
import { note } from "../output.ts";
import { connect, type SiteConnection } from "../site-connection.ts";
import { argumentsOf } from "../site-flags.ts";

export interface DemoSite extends SiteConnection {
  name: string;
  port: number;
}

export interface DemoVessel extends DemoSite {
  relay: Relay;
}

const VESSELS = [
  { Imo: "9000001", Name: "Northern Light" },
  { Imo: "9000002", Name: "Southern Cross" },
];
const MOST_BLOCKS_TRIED = 100;

/** The demo's sites, each under its own `fairlead up`, in a temporary folder. */
export class Fleet {
  readonly folder = mkdtempSync(join(tmpdir(), "fairlead-demo-"));
  readonly #logFile = join(this.folder, "sites.log");
  readonly #children: Child[] = [];
  readonly #cleanups: (() => unknown)[] = [];
  #nextPort: number;

  constructor(firstPort: number) {
    this.#nextPort = firstPort;
  }

  async start(vesselCount: number): Promise<{ central: DemoSite; vessels: DemoVessel[] }> {
    const registered = VESSELS.slice(0, vesselCount);
    for (const vessel of registered) this.#write(`central/config/drex-central/vessels/${vessel.Imo}.json`, vessel);
    const central = await this.#site("central", "central", ["telemetry", "office"], {});
    const vessels: DemoVessel[] = [];
    for (const { Imo } of registered) {
      const relay = await Relay.start({ to: central.port + PORT_OFFSETS.sync, profile: "vsat" });
      this.#cleanups.push(() => relay.close());
      // Until Central listens, a dial would only cost bytes.
      relay.refuse();
      // A short --redial keeps the story moving; every other setting is at its default.
      const settings = { upstream: relay.url, redial: "1s" };
      vessels.push({ ...(await this.#site(vesselSite(Imo), `vessel-${Imo}`, ["sensors", "crew"], settings)), relay });
    }
    await Promise.all(this.#children.map((child) => this.#started(child)));
    for (const { relay } of vessels) relay.restore();
    return { central, vessels };
  }

  async stop(): Promise<void> {
    await Promise.all(this.#children.map((child) => child.stop()));
    await Promise.all(this.#cleanups.map((cleanup) => cleanup()));
    rmSync(this.folder, { recursive: true, force: true });
  }

  /** The last warnings and errors of the sites. */
  troubles(): string[] {
    const lines = readFileSync(this.#logFile, { encoding: "utf8", flag: "a+" }).split("\n");
    return lines.filter((line) => line !== "" && !/^\{"level":[23]0/.test(line)).slice(-10);
  }

  async #site(name: string, folder: string, adapters: string[], settings: GivenSettings): Promise<DemoSite> {
    for (const Name of adapters) {
      const adapter = { Name, Ver: "1.0.0", Direct: { Enable: true, EnableFeedback: true } };
      this.#write(`${folder}/config/drex-shared/adapters/${Name}.json`, adapter);
    }
    const port = await this.#freePorts(name);
    const args = argumentsOf({ root: join(this.folder, folder), site: name, port: String(port), ...settings });
    // Settings meant for a real site on this machine must not reach these.
    const env = Object.fromEntries(Object.entries(process.env).filter(([key]) => !key.startsWith("FAIRLEAD_")));
    const log = openSync(this.#logFile, "a");
    this.#children.push(new Child(["up", ...args], log, env));
    closeSync(log);
    const connection = connect({ at: `127.0.0.1:${port}` });
    this.#cleanups.push(connection.close);
    return { ...connection, name, port };
  }

  async #freePorts(site: string): Promise<number> {
    const wanted = this.#nextPort;
    for (let tries = 0; tries < MOST_BLOCKS_TRIED && this.#nextPort + BLOCK_SIZE <= 65_536; tries++) {
      const block = await claimBlock(this.#nextPort);
      this.#nextPort += BLOCK_SIZE;
      if (block === undefined) continue;
      this.#cleanups.push(block.release);
      if (tries > 0) note(`Ports from ${wanted} are in use, so ${site} takes those from ${block.port}.`);
      return block.port;
    }
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `no ${BLOCK_SIZE} ports in a row are free from ${wanted}; give another --port`,
    );
  }

  async #started(child: Child): Promise<void> {
    const report = await child.report;
    if (report?.kind === "started") return;
    throw new FairleadError("FAILED_PRECONDITION", report?.message ?? `a site ${await child.ended} before it was up`);
  }

  #write(path: string, content: object): void {
    const file = join(this.folder, path);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, `${JSON.stringify(content, null, 2)}\n`);
  }
}
