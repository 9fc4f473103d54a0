import type { Cancel } from "../../../lib/clock.ts";
import type {
  Attempt,
  Fault,
  InboxDepth,
  InboxReader,
  InboxStore,
  ReaderEvents,
  TakeLimits,
  Taken,
} from "../../../lib/inboxes/inbox-store.ts";
import { type Parcel, Rank } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import type { Sorter } from "../intake/sorter.ts";
import { failQueue, loadBody } from "../outboxes/upkeep.ts";
import type { Site } from "../site.ts";
import type { Lane } from "../store/lanes.ts";
import type { Entry } from "../store/record.ts";

interface Item extends Taken {
  readonly entry: Entry;
}

const MAX_READ = 2000;
const NO_ATTEMPTS: Attempt[] = [];

/** Inboxes in the Router's own store. One exists as soon as something is put in it. */
export class EmbeddedInboxes implements InboxStore {
  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
  ) {}

  /** The Sorter holds each inbox to its depth limit. */
  declare(): void {}

  put(queue: Queue, parcels: Parcel[]): Promise<void> {
    return this.site.store.write(() => {
      for (const parcel of parcels) {
        this.sorter.sort(parcel, { kind: "queues", to: [this.sorter.destination(queue, parcel.head)] });
      }
    });
  }

  read(queue: Queue, events: ReaderEvents): InboxReader {
    return new Reader(this.site, this.sorter, queue, events);
  }

  depth(queue: Queue): InboxDepth {
    const { store, clock } = this.site;
    return {
      depth: store.depth(queue),
      get oldestAgeMs() {
        return store.oldestAgeMs(queue, clock.now());
      },
      directConsumers: 0,
    };
  }

  remove(queue: Queue, fault: Fault): Promise<void> {
    return failQueue(this.site, this.sorter, queue, fault);
  }
}

/** A lane's `held` is this reader's cursor in it. */
class Reader implements InboxReader<Item> {
  /** For each lane read so far, how far earlier readers had come. */
  readonly #seenThrough = new Map<Lane, number>();
  #turn = 0;
  #marking: Promise<void> | undefined;
  readonly #unwatch: Cancel;

  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
    private readonly queue: Queue,
    private readonly events: ReaderEvents,
  ) {
    this.#unwatch = site.store.watch(queue, events.available);
  }

  take({ count, bytes, instanceOnly }: TakeLimits): Item[] {
    const items: Item[] = [];
    let bytesLeft = bytes;
    const hasRoom = (): boolean => items.length < count && (bytesLeft > 0 || items.length === 0);
    for (let lanes = this.#next(instanceOnly); lanes.length > 0 && hasRoom(); lanes = this.#next(instanceOnly)) {
      // Tenants take turns, each with an equal share of what is wanted.
      const lane = lanes[this.#turn++ % lanes.length] as Lane;
      const share = Math.min(Math.ceil(count / lanes.length), count - items.length, MAX_READ);
      const entries = this.site.store.entries.read(lane, lane.held, share, bytesLeft);
      const seenThrough = this.#seenThrough.get(lane) ?? this.#adopt(lane);
      if (entries.length === 0) lane.held = lane.last;
      for (const entry of entries) {
        if (!hasRoom()) break;
        lane.held = entry.position;
        const body = loadBody(this.site, this.sorter, entry);
        if (body !== undefined) items.push(itemOf(entry, body, entry.position <= seenThrough));
        bytesLeft -= entry.size;
      }
    }
    return items;
  }

  markTaken(): Promise<void> {
    const { store } = this.site;
    const behind = [...this.#seenThrough.keys()].filter((lane) => lane.held > lane.marked);
    if (behind.length === 0) return Promise.resolve();
    this.#marking ??= store
      .write(() => {
        for (const lane of this.#seenThrough.keys()) {
          if (lane.held > lane.marked) store.lanes.touch(lane).marked = lane.held;
        }
        store.afterCommit(() => {
          this.#marking = undefined;
        });
      })
      .catch((error) => {
        this.#marking = undefined;
        throw error;
      });
    return this.#marking;
  }

  acknowledge(items: Item[]): Promise<void> {
    const { store } = this.site;
    return store.write(() => store.entries.removeAll(items.map((item) => item.entry)));
  }

  postpone({ entry }: Item, attempts: Attempt[], notBeforeMs: number): Promise<void> {
    const { store } = this.site;
    return store.write(() => store.entries.setNotes(entry, { attempts, notBeforeMs }));
  }

  fail({ entry }: Item, fault: Fault): Promise<void> {
    return this.site.store.write(() => this.sorter.failEntry(entry, fault));
  }

  close(): void {
    this.#unwatch();
    // Settlements that are on their way must land first, or the next reader would take those messages again.
    this.site.store.flush();
    for (const lane of this.#seenThrough.keys()) {
      lane.held = 0;
      lane.onGrowing = undefined;
    }
    this.#seenThrough.clear();
  }

  /** Starts to read a lane, and gives how far earlier readers had come. */
  #adopt(lane: Lane): number {
    this.#seenThrough.set(lane, lane.marked);
    // What a waiting consumer is about to take is marked as it is stored, which saves its delivery an fsync.
    lane.onGrowing = () => {
      if (lane.last - lane.held <= (this.events.wanted?.(lane.rank === Rank.FIRST) ?? 0)) lane.marked = lane.last;
    };
    return lane.marked;
  }

  /** Each tenant's most urgent unread lane. Priority counts within a tenant, so that none can put itself first. */
  #next(instanceOnly: boolean | undefined): Lane[] {
    const best = new Map<string, Lane>();
    for (const lane of this.site.store.lanes.of(this.queue)) {
      if (!hasUnread(lane) || (instanceOnly && lane.rank !== Rank.FIRST)) continue;
      if (lane.rank < (best.get(lane.tenant)?.rank ?? Number.POSITIVE_INFINITY)) best.set(lane.tenant, lane);
    }
    return [...best.values()];
  }
}

function hasUnread(lane: Lane): boolean {
  return lane.depth > 0 && lane.held < lane.last;
}

function itemOf(entry: Entry, body: Uint8Array, redelivered: boolean): Item {
  const { origin, serial, head, deadlineMs, enteredMs, notes } = entry;
  const attempts = notes?.attempts ?? NO_ATTEMPTS;
  return {
    origin,
    serial,
    head,
    body,
    deadlineMs,
    enteredMs,
    attempts,
    notBeforeMs: notes?.notBeforeMs ?? 0,
    redelivered,
    entry,
  };
}
