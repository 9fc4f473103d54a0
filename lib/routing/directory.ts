import type { CentralAdapterConfig, LinkConfig } from "../../gen/fairlead/v1/adapter_pb.ts";
import type { Registrations } from "../../gen/fairlead/v1/registry_pb.ts";
import { peerKey, type Tier, tierOf, vesselSite } from "../address.ts";
import { TopicMatcher } from "../topics.ts";
import { type InboxKind, inboxQueue, type Queue } from "./queue.ts";

export type Adapter = CentralAdapterConfig;

/** A site that may link to this one from below. */
export interface LowerSite {
  name: string;
  link?: LinkConfig;
}

/** One state of a site's registrations, indexed for routing. It never changes: a new state is a new Directory. */
export class Directory {
  readonly tier: Tier;
  /** The site above: always Central for a vessel, the cloud for a Central that has a tenant id. */
  readonly upper: string | undefined;
  readonly adapters: ReadonlyMap<string, Adapter>;
  /** By peer key. */
  readonly lower: ReadonlyMap<string, LowerSite>;
  readonly inboxes: ReadonlySet<Queue>;
  readonly subscribers = new TopicMatcher<Adapter>();

  constructor(
    readonly site: string,
    tenant: string,
    readonly registrations: Registrations,
  ) {
    const { adapters, vessels, tenants } = registrations;
    this.tier = tierOf(site);
    this.upper = this.tier === "vessel" ? "central" : this.tier === "central" && tenant !== "" ? "cloud" : undefined;
    this.adapters = new Map(adapters.map((adapter) => [adapter.name, adapter]));
    this.lower = new Map<string, LowerSite>([
      ...(this.tier === "central" ? vessels.map((each) => [vesselSite(each.imo), each] as const) : []),
      ...(this.tier === "cloud"
        ? tenants.map((each) => [peerKey({ site: "central", tenant: each.id }), each] as const)
        : []),
    ]);
    this.inboxes = new Set(
      adapters.flatMap((adapter) => inboxKindsOf(adapter).map((kind) => inboxQueue(kind, adapter.name))),
    );
    for (const adapter of adapters) for (const pattern of topicsOf(adapter)) this.subscribers.add(pattern, adapter);
  }

  /** Whether an adapter may see and send a tenant's messages. Only the cloud has tenants. */
  serves(adapter: Adapter, tenant: string): boolean {
    return tenant === "" || adapter.tenants.includes(tenant) || adapter.tenants.includes("*");
  }
}

function inboxKindsOf({ direct, broadcast }: Adapter): InboxKind[] {
  const enabled = { direct: direct?.enable, broadcast: broadcast?.enable, feedback: direct?.enableFeedback };
  return (["direct", "broadcast", "feedback"] as const).filter((kind) => enabled[kind]);
}

export function topicsOf({ broadcast }: Adapter): string[] {
  return broadcast?.enable ? broadcast.topics : [];
}
