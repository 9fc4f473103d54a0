import { create } from "@bufbuild/protobuf";
import { type Hello, HelloSchema, type State } from "../../../gen/fairlead/v1/sync_pb.ts";
import { isSite, MAX_SITE_ID_BYTES, type Peer, tierOf } from "../../../lib/address.ts";
import { FairleadError, quote } from "../../../lib/errors.ts";
import { RANKS } from "../../../lib/message/parcel.ts";
import type { Site } from "../site.ts";
import type { Link } from "./link.ts";
import { epochName } from "./sender.ts";

/** The versions of the protocol that this release speaks. The oldest is never raised: old vessels must still link. */
const VERSION = 1;
const MIN_VERSION = 1;
const MAX_HEARTBEAT_MS = 3_600_000;

/** This site's Hello to one peer. */
export function helloOf({ settings, store, backend }: Site, link: Link, state: State): Hello {
  // In a cluster, what this machine holds may not be safe yet. It is sent again, and acknowledged once it is.
  const alone = backend.mode !== "cluster";
  const lanes = RANKS.flatMap((rank) => {
    const { epoch, position, partial } = link.marks.get(rank);
    const { marked = 0, acknowledged = 0 } = store.lanes.find(link.queue, rank) ?? {};
    if (position === 0 && marked === 0 && partial === undefined) return [];
    return {
      lane: rank,
      heldEpoch: alone ? epoch : "",
      heldPosition: BigInt(alone ? position : 0),
      partial: partial && { epoch: partial.epoch, position: BigInt(partial.position), bytes: partial.bytes },
      sentPosition: BigInt(marked),
      acknowledgedPosition: BigInt(acknowledged),
    };
  });
  return create(HelloSchema, {
    site: settings.site,
    tenant: link.upstream ? settings.tenant : "",
    version: VERSION,
    minVersion: MIN_VERSION,
    boot: epochName(store.epoch),
    store: alone ? (store.facts.get<string>("store") ?? "") : "",
    maxBodyBytes: settings.maxBody,
    maxHeadBytes: settings.maxHeaders,
    lanes,
    state,
    heartbeatMs: settings.heartbeat,
  });
}

/** Both sides use the longer of their two heartbeats, so that either can make an idle link cheaper. */
export function agreedHeartbeatMs(ownMs: number, hello: Hello): number {
  return Math.max(ownMs, Math.min(hello.heartbeatMs, MAX_HEARTBEAT_MS));
}

/**
 * The peer that a Hello names. Throws if the two sites can never link: no common version, the wrong tier, or a
 * certificate (`proved`) that names another site.
 */
export function peerOfHello(hello: Hello, here: string, dialled: boolean, proved: Peer | undefined): Peer {
  const { site, version, minVersion } = hello;
  if (minVersion > VERSION || version < MIN_VERSION) {
    const older = version < MIN_VERSION ? quote(site) : here;
    throw refusal(
      `${quote(site)} speaks link protocol ${minVersion} to ${version}, and ${here} ${MIN_VERSION} to ${VERSION}; upgrade ${older}`,
      "PROTOCOL_VERSION",
    );
  }
  const expected = tierOf(here) !== "central" ? "central" : dialled ? "cloud" : "vessel";
  if (!isSite(site) || tierOf(site) !== expected) {
    const wanted = expected === "vessel" ? "a vessel" : expected;
    throw refusal(`${here} expected ${wanted} on this link and found ${quote(site)}; check --upstream`, "WRONG_TIER");
  }
  const tenant = here === "cloud" ? hello.tenant : "";
  if (here === "cloud" && (tenant === "" || Buffer.byteLength(tenant) > MAX_SITE_ID_BYTES)) {
    throw refusal(`a Central needs --tenant, of 1 to ${MAX_SITE_ID_BYTES} bytes, to link to the cloud`, "NO_TENANT");
  }
  if (proved !== undefined && (proved.site !== site || (!dialled && proved.tenant !== tenant))) {
    const problem = `the certificate is for ${quote(proved.tenant || proved.site)}, not ${quote(tenant || site)}`;
    throw new FairleadError("PERMISSION_DENIED", `${problem}; give each site its own`, { reason: "WRONG_SITE" });
  }
  if (hello.boot.length > 64 || hello.store.length > 64 || hello.lanes.length > 16) {
    throw refusal("a bad Hello: boot, store or lanes is too long", "BAD_FRAME");
  }
  return { site, tenant };
}

function refusal(message: string, reason: string): FairleadError {
  return new FairleadError("FAILED_PRECONDITION", message, { reason });
}

/** What the two Hellos show of a store that was wiped or restored since the sites last met; undefined if nothing. */
export function resetOf(own: Hello, peer: Hello, knownStore: string | undefined): string | undefined {
  if (own.store === "" || peer.store === "") return undefined;
  const outcome = "what it alone held is lost, what it held then may come again, and new messages are unaffected";
  if (knownStore !== undefined && knownStore !== peer.store) {
    return `the link is reset: the store of ${peer.site} was wiped or replaced; what it alone held is lost, and new messages are unaffected`;
  }
  // Against a store that has not been met before, positions say nothing, unless this one is the one that is new.
  if (isBehind(own, peer)) return `the link is reset: this site's store was wiped, or restored from a copy; ${outcome}`;
  if (knownStore === undefined || !isBehind(peer, own)) return undefined;
  return `the link is reset: the store of ${peer.site} was restored from a copy; ${outcome}`;
}

/** Whether one side has forgotten something that the other knows it sent or acknowledged. */
function isBehind(side: Hello, other: Hello): boolean {
  return other.lanes.some(({ lane, heldPosition, acknowledgedPosition }) => {
    const mine = side.lanes.find((each) => each.lane === lane);
    return heldPosition > (mine?.sentPosition ?? 0n) || acknowledgedPosition > (mine?.heldPosition ?? 0n);
  });
}
