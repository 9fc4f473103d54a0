import { crc32, deflateRawSync } from "node:zlib";
import { type Broadcast, Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Hello } from "../../../gen/fairlead/v1/sync_pb.ts";
import { quote } from "../../../lib/errors.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { isExpired, RANKS, type Rank } from "../../../lib/message/parcel.ts";
import { describeQueue, type Queue } from "../../../lib/routing/queue.ts";
import { KIB, MIB } from "../../../lib/units.ts";
import type { Sorter } from "../intake/sorter.ts";
import { loadBody } from "../outboxes/upkeep.ts";
import type { Site } from "../site.ts";
import type { Lane } from "../store/lanes.ts";
import type { Entry } from "../store/record.ts";
import type { Offer } from "./flow.ts";
import { MAX_WIRE_FRAME_BYTES } from "./pacer.ts";
import { encodePayload, MAX_BATCH_MESSAGES } from "./payload.ts";
import { overLimit, STAMP_BYTES } from "./trust.ts";

const MAX_RAW_BYTES = 512 * KIB;

/** One data frame, before compression. */
export interface Load {
  payload: Uint8Array;
  /** The messages that it completes. They leave the outbox when it is acknowledged. */
  entries: Entry[];
  /** The large message that it carries a piece of, if any. */
  pieceOf: Entry | undefined;
  rawBytes: number;
}

/** How far this connection has come in one lane. */
interface Cursor {
  position: number;
  /** Sent, and still in the outbox. */
  unsettledBytes: number;
  /** Raw bytes for each byte on the wire, lately. */
  ratio: number;
  transfer?: { position: number; offset: number };
}

export const epochName = (epoch: number): string => epoch.toString(36);

/** Cuts an outbox into frames for one connection. What should not cross the link is set aside on the way. */
export class Sender {
  /** Whether anything beyond the link subscribes to a broadcast. */
  wanted: (broadcast: Broadcast) => boolean = () => true;
  readonly #cursors = new Map<Rank, Cursor>(RANKS.map((rank) => [rank, { position: 0, unsettledBytes: 0, ratio: 12 }]));
  #writes: (() => void)[] = [];

  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
    private readonly queue: Queue,
    private readonly peer: Hello,
  ) {}

  offer(rank: Rank): Offer | undefined {
    const lane = this.site.store.lanes.find(this.queue, rank);
    const { position, unsettledBytes } = this.#cursor(rank);
    if (lane === undefined || lane.depth === 0 || position >= lane.last) return undefined;
    return { rank, bytes: lane.bytes - unsettledBytes, hurried: lane.hurried > position };
  }

  /** Whether the other site holds a part of one of the lane's messages. */
  isMidway(rank: Rank): boolean {
    const { transfer } = this.#cursor(rank);
    return transfer === undefined ? this.#progress(rank)?.partial !== undefined : transfer.offset > 0;
  }

  /**
   * The lane's next frame, of about `wireBytes` once compressed; undefined if what came next was set aside. It may
   * leave only once `stored` resolves: from then on its messages count as possibly delivered, across a crash too.
   */
  take(rank: Rank, wireBytes: number): { load: Load | undefined; stored: Promise<void> } {
    const { store } = this.site;
    const lane = store.lanes.open(this.queue, rank);
    const cursor = this.#cursor(rank);
    const budget = Math.ceil(Math.min(MAX_RAW_BYTES, wireBytes * cursor.ratio));
    const entries = this.#sendable(lane, cursor, budget);
    let load = this.#pack(lane, cursor, entries, budget);
    // Text may give way to noise. On a slow link one such frame would hold up everything, so it is tried first.
    if (load !== undefined && wireBytes < MAX_WIRE_FRAME_BYTES / 2 && load.payload.length > 2 * wireBytes) {
      const excess = deflateRawSync(load.payload, { level: 1 }).length / wireBytes;
      if (excess > 2.5) load = this.#pack(lane, cursor, entries, Math.ceil(load.rawBytes / excess));
    }
    if (load !== undefined) this.#advance(lane, cursor, load);
    const writes = this.#writes;
    this.#writes = [];
    const apply = (): void => {
      for (const write of writes) write();
    };
    return { load, stored: writes.length === 0 ? Promise.resolve() : store.write(apply) };
  }

  /** Learns how well a lane compresses. */
  compressed(rank: Rank, rawBytes: number, wireBytes: number): void {
    const cursor = this.#cursor(rank);
    if (rawBytes >= 2 * KIB || rawBytes >= cursor.ratio * wireBytes) cursor.ratio = Math.max(1, rawBytes / wireBytes);
  }

  /** Removes what the other site has acknowledged. */
  release(entries: Entry[]): Promise<void> {
    const { store } = this.site;
    return store.write(() => {
      store.entries.removeAll(entries);
      const settledBytes = new Map<Lane, number>();
      for (const { laneId, position, size } of entries) {
        const lane = store.lanes.touch(store.lanes.get(laneId) as Lane);
        lane.acknowledged = position;
        settledBytes.set(lane, (settledBytes.get(lane) ?? 0) + size);
      }
      store.afterCommit(() => {
        for (const [{ rank }, bytes] of settledBytes) this.#cursor(rank).unsettledBytes -= bytes;
      });
    });
  }

  #cursor(rank: Rank): Cursor {
    return this.#cursors.get(rank) as Cursor;
  }

  /** What the other site held of a lane when this connection began. */
  #progress(rank: Rank): Hello["lanes"][number] | undefined {
    return this.peer.lanes.find((each) => (each.lane as number) === rank);
  }

  /** The next entries of one epoch that are to be sent. */
  #sendable(lane: Lane, cursor: Cursor, budget: number): Entry[] {
    const read = this.site.store.entries.read(lane, cursor.position, MAX_BATCH_MESSAGES, budget);
    if (read.length === 0) cursor.position = lane.last;
    const entries: Entry[] = [];
    const setAside: Entry[] = [];
    for (const entry of read) {
      if (entries.length > 0 && entry.epoch !== entries[0]?.epoch) break;
      if (!this.#setAside(lane, entry)) entries.push(entry);
      else setAside.push(entry);
    }
    if (entries.length === 0) cursor.position = setAside.at(-1)?.position ?? cursor.position;
    return entries;
  }

  /** Arranges the removal of an entry that is not to be sent, and says whether it is one. */
  #setAside(lane: Lane, entry: Entry): boolean {
    const { entries } = this.site.store;
    const progress = this.#progress(lane.rank);
    const { broadcast } = entry.head.message;
    if (progress && entry.position <= progress.heldPosition && epochName(entry.epoch) === progress.heldEpoch) {
      this.#writes.push(() => entries.remove(entry));
    } else if (broadcast !== undefined && !this.wanted(broadcast)) {
      const detail = `nothing beyond the link to ${this.peer.site} subscribes to ${quote(broadcast.topic)}`;
      this.#writes.push(() => entries.remove(entry, () => this.sorter.drop(entry, detail)));
    } else {
      const fault = this.#faultOf(lane, entry);
      if (fault === undefined) return false;
      this.#writes.push(() => this.sorter.failEntry(entry, fault));
    }
    return true;
  }

  #faultOf(lane: Lane, entry: Entry): Fault | undefined {
    const { site, maxBodyBytes, maxHeadBytes } = this.peer;
    if (entry.body.length > maxBodyBytes) return overLimit("its body is", maxBodyBytes, site, "--max-body");
    if (entry.head.bytes.length > maxHeadBytes + STAMP_BYTES) {
      return overLimit("its headers are", maxHeadBytes, site, "--max-headers");
    }
    if (entry.deadlineMs === undefined || entry.position <= Math.max(lane.held, lane.marked)) return undefined;
    if (!isExpired(entry, this.site.clock.now())) return undefined;
    return { cause: Cause.EXPIRED, detail: `its TTL ran out in ${describeQueue(this.queue)}` };
  }

  #pack(lane: Lane, cursor: Cursor, entries: Entry[], budget: number): Load | undefined {
    const [first] = entries;
    if (first === undefined) return undefined;
    if (first.body.length > budget || this.#resumeAt(lane, cursor, first) > 0)
      return this.#piece(lane, cursor, first, budget);
    const whole: Entry[] = [];
    let rawBytes = 0;
    for (const entry of entries) {
      if (whole.length > 0 && rawBytes + entry.size > budget) break;
      const body = loadBody(this.site, this.sorter, entry);
      if (body === undefined) break;
      whole.push(entry.blob === 0 ? entry : { ...entry, body });
      rawBytes += entry.size;
    }
    if (whole.length === 0) return this.#passOver(cursor, first);
    const payload = encodePayload(lane.rank, epochName(first.epoch), whole, this.site.clock.now());
    return { payload, entries: whole, pieceOf: undefined, rawBytes };
  }

  #piece(lane: Lane, cursor: Cursor, entry: Entry, budget: number): Load | undefined {
    const opens = cursor.transfer?.position !== entry.position;
    const offset = this.#resumeAt(lane, cursor, entry);
    const data = loadBody(this.site, this.sorter, entry, offset, offset + budget);
    const checksum = opens && data !== undefined ? this.#checksum(entry) : 0;
    if (data === undefined || checksum === undefined) return this.#passOver(cursor, entry);
    const piece = { offset: opens ? offset : 0, checksum, data };
    const payload = encodePayload(
      lane.rank,
      epochName(entry.epoch),
      opens ? [entry] : [],
      this.site.clock.now(),
      piece,
    );
    const entries = offset + data.length === entry.body.length ? [entry] : [];
    return { payload, entries, pieceOf: entry, rawBytes: data.length };
  }

  /** How much of an entry's body the other site has, from this connection or an earlier one. */
  #resumeAt(lane: Lane, cursor: Cursor, entry: Entry): number {
    if (cursor.transfer?.position === entry.position) return cursor.transfer.offset;
    // Anything else that this connection has sent in the lane has displaced the part.
    if (cursor.transfer !== undefined) return 0;
    const partial = this.#progress(lane.rank)?.partial;
    const same = partial?.epoch === epochName(entry.epoch) && Number(partial.position) === entry.position;
    return same && partial.bytes < entry.body.length ? partial.bytes : 0;
  }

  #checksum(entry: Entry): number | undefined {
    let checksum = 0;
    for (let offset = 0; offset < entry.body.length; offset += MIB) {
      const part = loadBody(this.site, this.sorter, entry, offset, offset + MIB);
      if (part === undefined) return undefined;
      checksum = crc32(part, checksum);
    }
    return checksum;
  }

  /** Its body is damaged, and it is on its way to the failures. */
  #passOver(cursor: Cursor, entry: Entry): undefined {
    cursor.position = entry.position;
    return undefined;
  }

  #advance(lane: Lane, cursor: Cursor, { entries, pieceOf, rawBytes }: Load): void {
    const last = entries.at(-1);
    if (last === undefined) {
      const { position } = pieceOf as Entry;
      cursor.transfer = { position, offset: this.#resumeAt(lane, cursor, pieceOf as Entry) + rawBytes };
      lane.begun = Math.max(lane.begun, position);
      return;
    }
    const { position } = last;
    if (pieceOf !== undefined || position > lane.marked) cursor.transfer = { position: 0, offset: 0 };
    cursor.position = position;
    for (const { size } of entries) cursor.unsettledBytes += size;
    lane.held = Math.max(lane.held, position);
    if (position <= lane.marked) return;
    this.#writes.push(() => {
      this.site.store.lanes.touch(lane).marked = position;
    });
  }
}
