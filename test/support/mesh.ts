import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { imoOf } from "../../lib/address.ts";
import type { LinkProfile, ProfileName } from "../../lib/relay/profiles.ts";
import { Relay, type RelayOptions } from "../../lib/relay/relay.ts";
import { type GivenSettings, PORT_OFFSETS } from "../../lib/settings.ts";
import { claimPorts } from "./ports.ts";
import { Site, type SiteOptions } from "./site.ts";

/** Short waits for tests. Benchmarks use the defaults: `new Mesh({})`. */
export const QUICK: GivenSettings = { heartbeat: "2s", redial: "200ms", linger: "5ms", retryBackoff: "20ms" };

export interface MeshSiteOptions extends SiteOptions {
  /** Registers this site there, and links to it through a relay, `site.relay`. A Central needs `settings.tenant`. */
  above?: Site;
  /** The relay's profile; `lan` by default. */
  profile?: ProfileName | LinkProfile;
}

/** Sites and relays that are cleaned up together. Set SHOW_LOGS=1 to see what they log. */
export class Mesh {
  /** A temporary folder that holds the sites' roots, and anything else that a test wants to write. */
  readonly folder = mkdtempSync(join(tmpdir(), "fairlead-test-"));
  readonly sites: Site[] = [];
  readonly #cleanups: (() => unknown)[] = [];

  /** Every site gets `settings`, under its own. */
  constructor(private readonly settings: GivenSettings = QUICK) {}

  /** Makes a site and starts it. It resolves once the Router knows the adapters, and does not wait for the link. */
  async site(name: string, options: MeshSiteOptions = {}): Promise<Site> {
    const site = await this.prepare(name, options);
    await site.start();
    const runs = (process: "router" | "registry") =>
      options.processes?.some((each) => each === process || each === "up") ?? true;
    if (options.adapters?.length && runs("router") && runs("registry")) await site.knows(...options.adapters);
    return site;
  }

  /** Makes a site's folder, ports and relay, and leaves `site.start()` to the caller. */
  async prepare(name: string, { above, profile, ...options }: MeshSiteOptions = {}): Promise<Site> {
    const { port, release } = await claimPorts();
    this.#cleanups.push(release);
    const settings = { ...this.settings, ...options.settings };
    const site = new Site(name, join(this.folder, `site-${port}`), port, { ...options, settings });
    this.sites.push(site);
    if (above === undefined) return site;
    const imo = imoOf(name);
    if (imo === undefined) above.writeTenant(String(settings.tenant));
    else above.writeVessel(imo);
    site.relay = await this.relay({ to: above.port + PORT_OFFSETS.sync, profile });
    site.settings.upstream = site.relay.url;
    return site;
  }

  /** Central and `vessel:1`, started together and linked. */
  async pair(central: SiteOptions = {}, vessel: MeshSiteOptions = {}): Promise<{ central: Site; vessel: Site }> {
    const above = await this.prepare("central", central);
    const [below] = await Promise.all([this.site("vessel:1", { ...vessel, above }), above.start()]);
    await Promise.all([above.knows(...(central.adapters ?? [])), below.linked()]);
    return { central: above, vessel: below };
  }

  async relay(options: RelayOptions): Promise<Relay> {
    const relay = await Relay.start(options);
    this.#cleanups.push(() => relay.close());
    return relay;
  }

  /** Kills every process and deletes every file. */
  async close(): Promise<void> {
    const sites = this.sites.splice(0);
    await Promise.all(sites.map((site) => site.kill()));
    for (const site of sites) site.closeStubs();
    await Promise.all(this.#cleanups.splice(0).map((cleanup) => cleanup()));
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 3 });
  }
}
