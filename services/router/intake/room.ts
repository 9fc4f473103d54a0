import { Rank } from "../../../lib/message/parcel.ts";
import { MIB } from "../../../lib/units.ts";

/** How much of the quota each rank may fill. Notices may pass it, so that a full site can still say why. */
const SHARES: Record<Rank, number> = { [Rank.FIRST]: 1.1, [Rank.HIGH]: 1, [Rank.NORMAL]: 0.95, [Rank.LOW]: 0.8 };

/** Left free on the disk: for the write-ahead log, the ledger and the logs. */
const DISK_RESERVE_BYTES = 48 * MIB;

/** One lane may hold this many times what is still free, so that it alone never fills the store. */
const LANE_TO_FREE = 8;

/** The quota, or as much of it as the disk has room for. A disk too small for the reserve keeps half free. */
export function capacityBytes(quotaBytes: number, usedBytes: number, freeBytes: number): number {
  const reachable = usedBytes + freeBytes;
  return Math.min(quotaBytes, Math.max(reachable - DISK_RESERVE_BYTES, reachable / 2));
}

export function limitBytes(rank: Rank, capacity: number): number {
  return SHARES[rank] * capacity;
}

/** The first rank that the store has no room for, if any. */
export function firstFullRank(usedBytes: number, capacity: number): Rank | undefined {
  return [Rank.FIRST, Rank.HIGH, Rank.NORMAL, Rank.LOW].find((rank) => usedBytes >= limitBytes(rank, capacity));
}

/** Whether a lane holds more than its share of a store that is filling. */
export function overShare(laneBytes: number, usedBytes: number, capacity: number): boolean {
  return laneBytes > capacity / 16 && laneBytes > LANE_TO_FREE * (limitBytes(Rank.NORMAL, capacity) - usedBytes);
}

/** The same for all of a tenant's lanes together. It stops short of where any priority is refused to the others. */
export function tenantOverShare(tenantBytes: number, usedBytes: number, capacity: number): boolean {
  return tenantBytes > capacity / 16 && tenantBytes > LANE_TO_FREE * (limitBytes(Rank.LOW, capacity) - usedBytes);
}

/**
 * When both ends of a link are full of what waits for the other, the upper one takes this much more. That lets the
 * lower one drain, and so take in turn.
 */
export function standoffBytes(outboxBytes: number, capacity: number, maxBodyBytes: number): number {
  return Math.min(outboxBytes, capacity / 20 + maxBodyBytes);
}

/** Past this a link's frames are refused, even those that were on their way when the store filled. */
export function hardLimitBytes(capacity: number, maxBodyBytes: number): number {
  return limitBytes(Rank.FIRST, capacity) + maxBodyBytes + 16 * MIB;
}
