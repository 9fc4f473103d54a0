import { create } from "@bufbuild/protobuf";
import { Area, type Broadcast } from "../../../gen/fairlead/v1/message_pb.ts";
import { type Interest, InterestSchema } from "../../../gen/fairlead/v1/sync_pb.ts";
import { type Peer, peerKey } from "../../../lib/address.ts";
import { reaches } from "../../../lib/message/check.ts";
import { type Directory, topicsOf } from "../../../lib/routing/directory.ts";
import { TopicMatcher } from "../../../lib/topics.ts";

/** A longer list would cost more airtime than it saves, so `#` stands in for it. */
const MAX_PATTERN_BYTES = 2048;
const ALL = ["#"];

export const ALL_INTEREST: Interest = create(InterestSchema, { vessel: ALL, central: ALL, cloud: ALL });

function condense(patterns: Iterable<string>): string[] {
  const distinct = new Set(patterns);
  let bytes = 0;
  for (const pattern of distinct) bytes += Buffer.byteLength(pattern) + 2;
  return distinct.has("#") || bytes > MAX_PATTERN_BYTES ? ALL : [...distinct].sort();
}

/** Whether anything beyond a link subscribes to a broadcast. */
export function wantedBy(interest: Interest): (broadcast: Broadcast) => boolean {
  const matcher = new TopicMatcher<"vessel" | "central" | "cloud">();
  for (const tier of ["vessel", "central", "cloud"] as const) {
    for (const pattern of condense(interest[tier])) matcher.add(pattern, tier);
  }
  return (broadcast) =>
    [...matcher.match(broadcast.topic)].some((tier) =>
      tier === "vessel" ? broadcast.vessel === Area.WIDE : reaches(broadcast[tier]),
    );
}

/**
 * What this site tells each peer is wanted on its side of their link. `heardFrom` gives a peer's own interest
 * while it is connected; one that is not might want anything.
 */
export function interestsOf(
  directory: Directory,
  heardFrom: (key: string) => Interest | undefined,
): (peer: Peer) => Interest {
  const { tier, upper, lower } = directory;
  const own = (tenant: string): string[] =>
    condense([...directory.adapters.values()].filter((adapter) => directory.serves(adapter, tenant)).flatMap(topicsOf));
  if (tier !== "central") return ({ tenant }) => create(InterestSchema, { [tier]: own(tenant) });
  const central = own("");
  const cloud = upper === undefined ? [] : condense(heardFrom(upper)?.cloud ?? ALL);
  /** For each pattern, the one vessel that wants it, or "" if several do. */
  const wanting = new Map<string, string>();
  for (const key of lower.keys()) {
    for (const pattern of condense(heardFrom(key)?.vessel ?? ALL))
      wanting.set(pattern, wanting.has(pattern) ? "" : key);
  }
  const many = wanting.size > MAX_PATTERN_BYTES;
  return (peer) => {
    const key = peerKey(peer);
    const vessel = many ? ALL : condense([...wanting].filter(([, only]) => only !== key).map(([pattern]) => pattern));
    return create(InterestSchema, { vessel, central, cloud: key === upper ? [] : cloud });
  };
}
