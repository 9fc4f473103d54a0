import type { ProfileName } from "../../lib/relay/profiles.ts";
import { Mesh, type MeshSiteOptions, type Site, until } from "../../test/support/index.ts";
import { prepareSecure } from "../../test/support/secure.ts";
import { consume, type Envelope, publishAll } from "./adapter.ts";
import { Arrivals, jobOf } from "./job.ts";

/** The adapters of every site: one sends and the other receives. */
export const SENDER = "telemetry";
export const RECEIVER = "reports";

export function envelopeTo(site: string): Envelope {
  return { source: { adapter: SENDER }, target: { site, adapter: RECEIVER } };
}

export interface BenchSiteOptions extends MeshSiteOptions {
  /** Its links use mutual TLS. */
  tls?: boolean;
}

/** Sites with default settings, which `await using` takes down again. */
export class Sites extends Mesh {
  constructor() {
    super({});
  }

  /** Starts a Registry and a Router, unless told otherwise. The relay to the site above starts closed. */
  async start(name: string, { tls, ...given }: BenchSiteOptions = {}): Promise<Site> {
    const options: MeshSiteOptions = { adapters: [SENDER, RECEIVER], processes: ["registry", "router"], ...given };
    const site = await (tls ? prepareSecure(this, name, options) : this.prepare(name, options));
    if (options.above !== undefined) site.relay.refuse();
    await site.start();
    await site.knows(SENDER, RECEIVER);
    return site;
  }

  /** Central, and a vessel with these options behind a relay. */
  async pairOver(profile: ProfileName, options: BenchSiteOptions = {}): Promise<{ central: Site; vessel: Site }> {
    const central = await this.start("central", { tls: options.tls });
    return { central, vessel: await this.start("vessel:1", { ...options, above: central, profile }) };
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** Opens a vessel's relay, with its counts at zero, and waits for the link. */
export async function openLink(vessel: Site): Promise<void> {
  vessel.relay.resetCounts();
  vessel.relay.restore();
  await until(async () => (await vessel.link()).up, { timeoutMs: 120_000, everyMs: 100, what: "the link to be up" });
}

/** Sends bodies from one site, and resolves once the other has taken and acknowledged them all. */
export async function carry(from: Site, to: Site, bodies: readonly Buffer[]): Promise<void> {
  const job = jobOf(bodies);
  const consumer = await consume(to.router, RECEIVER, new Arrivals(job));
  await Promise.all([publishAll(from.router, envelopeTo(to.name), job), consumer.done]);
}
