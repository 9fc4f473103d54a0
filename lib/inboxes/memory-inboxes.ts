import type { Clock } from "../clock.ts";
import { inboxRank, type Parcel, RANKS, Rank } from "../message/parcel.ts";
import type { Queue } from "../routing/queue.ts";
import { sizeOf } from "./held.ts";
import type { Fault, InboxDepth, InboxReader, InboxStore, ReaderEvents, Taken } from "./inbox-store.ts";

type Stored = { -readonly [Field in keyof Taken]: Taken[Field] };

class MemoryInbox {
  /** What has not been taken, by rank. */
  readonly lanes = new Map<Rank, Stored[]>(RANKS.map((rank) => [rank, []]));
  /** In the order taken. */
  readonly taken = new Set<Stored>();
  events: ReaderEvents | undefined;

  laneOf({ head }: Parcel): Stored[] {
    return this.lanes.get(inboxRank(head.message)) as Stored[];
  }
}

/** Inboxes that last as long as the process, for tests. Whoever puts messages in keeps to the depth limits. */
export class MemoryInboxes implements InboxStore {
  readonly #inboxes = new Map<Queue, MemoryInbox>();

  constructor(
    private readonly clock: Clock,
    private readonly onFailed: (queue: Queue, parcel: Parcel, fault: Fault) => void,
  ) {}

  declare(queue: Queue): void {
    this.#inbox(queue);
  }

  async put(queue: Queue, parcels: Parcel[]): Promise<void> {
    const inbox = this.#inbox(queue);
    const enteredMs = this.clock.now();
    for (const parcel of parcels)
      inbox.laneOf(parcel).push({ ...parcel, redelivered: false, attempts: [], enteredMs, notBeforeMs: 0 });
    inbox.events?.available();
  }

  read(queue: Queue, events: ReaderEvents): InboxReader<Stored> {
    const inbox = this.#inbox(queue);
    inbox.events = events;
    return {
      take({ count, bytes, instanceOnly }) {
        const items: Stored[] = [];
        let room = bytes;
        for (const [rank, lane] of inbox.lanes) {
          if (instanceOnly && rank !== Rank.FIRST) break;
          let end = 0;
          for (; end < lane.length && items.length < count && room > 0; end++) {
            const item = lane[end] as Stored;
            room -= sizeOf(item);
            items.push(item);
            inbox.taken.add(item);
          }
          lane.splice(0, end);
        }
        return items;
      },
      async markTaken() {},
      async acknowledge(items) {
        for (const item of items) inbox.taken.delete(item);
      },
      async postpone(item, attempts, notBeforeMs) {
        Object.assign(item, { attempts, notBeforeMs });
      },
      fail: async (item, fault) => {
        if (inbox.taken.delete(item)) this.onFailed(queue, item, fault);
      },
      close() {
        for (const item of [...inbox.taken].reverse()) inbox.laneOf(item).unshift({ ...item, redelivered: true });
        inbox.taken.clear();
        inbox.events = undefined;
      },
    };
  }

  depth(queue: Queue): InboxDepth {
    const { lanes, taken } = this.#inbox(queue);
    const nowMs = this.clock.now();
    const [firstTaken] = taken;
    const firsts = [firstTaken, ...[...lanes.values()].map((lane) => lane[0])];
    return {
      depth: [...lanes.values()].reduce((sum, lane) => sum + lane.length, taken.size),
      oldestAgeMs: nowMs - Math.min(...firsts.map((item) => item?.enteredMs ?? nowMs)),
      directConsumers: 0,
    };
  }

  /** Fails every message that has not been taken and for which `faultOf` gives a fault. */
  sweep(queue: Queue, faultOf: (parcel: Parcel) => Fault | undefined): void {
    const { lanes } = this.#inbox(queue);
    const failed: [Stored, Fault][] = [];
    for (const [rank, lane] of lanes) {
      const stays = (item: Stored): boolean => {
        const fault = faultOf(item);
        if (fault !== undefined) failed.push([item, fault]);
        return fault === undefined;
      };
      lanes.set(rank, lane.filter(stays));
    }
    for (const [item, fault] of failed) this.onFailed(queue, item, fault);
  }

  async remove(queue: Queue, fault: Fault): Promise<void> {
    this.sweep(queue, () => fault);
    this.#inboxes.delete(queue);
  }

  #inbox(queue: Queue): MemoryInbox {
    const inbox = this.#inboxes.get(queue) ?? new MemoryInbox();
    this.#inboxes.set(queue, inbox);
    return inbox;
  }
}
