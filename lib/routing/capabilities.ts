import type { CapabilityQuery } from "../../gen/fairlead/v1/message_pb.ts";
import type { Adapter, Directory } from "./directory.ts";
import { inboxQueue, type Queue } from "./queue.ts";

/** The live facts that break ties. */
export type InboxLoad = (queue: Queue) => { consumers: number; depth: number };

export interface Candidate {
  adapter: string;
  score: number;
  missing: string[];
  live: boolean;
  capabilities: number;
  depth: number;
}

/** Every adapter that could take a direct message, best first. Those with something `missing` come last. */
export function rankCandidates(
  query: CapabilityQuery,
  tenant: string,
  directory: Directory,
  load: InboxLoad,
): Candidate[] {
  const weigh = (adapter: Adapter): Candidate => {
    const { consumers, depth } = load(inboxQueue("direct", adapter.name));
    const has = new Set(adapter.capabilities);
    // Nothing required is all of it met; nothing optional earns nothing.
    const share = (wanted: string[], none: number): number =>
      wanted.length === 0 ? none : new Set(wanted.filter((each) => has.has(each))).size / new Set(wanted).size;
    return {
      adapter: adapter.name,
      score: Number((0.7 * share(query.required, 1) + 0.3 * share(query.optional, 0)).toFixed(9)),
      missing: query.required.filter((each) => !has.has(each)),
      live: consumers > 0,
      capabilities: has.size,
      depth,
    };
  };
  return [...directory.adapters.values()]
    .filter((adapter) => adapter.direct?.enable && adapter.capabilities.length > 0 && directory.serves(adapter, tenant))
    .map(weigh)
    .sort(
      (a, b) =>
        Math.sign(a.missing.length) - Math.sign(b.missing.length) ||
        b.score - a.score ||
        Number(b.live) - Number(a.live) ||
        a.capabilities - b.capabilities ||
        a.depth - b.depth ||
        (a.adapter < b.adapter ? -1 : 1),
    );
}
