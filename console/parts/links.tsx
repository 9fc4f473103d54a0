import type { VNode } from "preact";
import type { LinkStatus } from "../../gen/fairlead/v1/status_pb.ts";
import type { Peer } from "../../lib/address.ts";
import { href } from "../data/route.ts";
import { duration, NOTHING } from "../model/format.ts";
import { CONDITIONS, type Condition, drainOf } from "../model/health.ts";
import { Badge } from "./basics.tsx";

export function linkHref({ site, tenant }: Peer): string {
  return href("link", { site, tenant });
}

export function ConditionBadge({ condition }: { condition: Condition }): VNode {
  return <Badge tone={CONDITIONS[condition].tone}>{CONDITIONS[condition].label}</Badge>;
}

export function drainTime(link: LinkStatus): string {
  const drain = drainOf(link);
  if (drain !== undefined) return duration(drain.ms);
  return link.waiting > 0n || link.remote?.waiting ? "unknown" : NOTHING;
}
