import { create } from "@bufbuild/protobuf";
import { type Interest, type State, StateSchema } from "../../../gen/fairlead/v1/sync_pb.ts";
import { type Peer, peerOf } from "../../../lib/address.ts";
import type { Rank } from "../../../lib/message/parcel.ts";
import { linkQueue, type Queue } from "../../../lib/routing/queue.ts";
import { firstFullRank, standoffBytes } from "../intake/room.ts";
import type { Sorter } from "../intake/sorter.ts";
import type { Site } from "../site.ts";
import { Meter } from "../totals.ts";
import { type Airtime, LinkAirtime } from "./airtime.ts";
import { History } from "./history.ts";
import { Marks } from "./marks.ts";
import type { Session } from "./session.ts";
import type { Wire } from "./wire.ts";

export interface LinkLimits {
  paused: boolean;
  /** Bytes a second, and bytes a day; zero is no limit. */
  rateCap: number;
  dailyBudget: number;
}

/** What is kept of a link across restarts. */
interface LinkRecord {
  /** The id of the other site's store. */
  store?: string;
  /** Times of day. */
  lastSeenAtMs?: number;
  remote?: { waiting: number; oldestAgeMs: number; atMs: number };
}

/** This site's relation to one peer, whether or not it is connected. */
export class Link {
  readonly peer: Peer;
  readonly queue: Queue;
  readonly marks: Marks;
  readonly record: LinkRecord;
  readonly airtime: LinkAirtime;
  readonly history = new History();
  readonly sentBytes = new Meter();
  readonly receivedBytes = new Meter();
  /** Messages, and their size before compression, since the Router started. */
  readonly carried = { sent: 0, received: 0, rawBytes: 0 };
  /** What an operator has set, over the registration file or the flags. */
  overrides: Partial<LinkLimits>;
  session: Session | undefined;
  /** Why it is not up. */
  down: { reason: string; refused: boolean };
  changedMs: number;
  /** Bytes of messages a second that the link last proved able to carry. */
  drainRate: number | undefined;
  roundTripMs = 0;
  #metered: { wire: Wire; sentBytes: number; receivedBytes: number } | undefined;

  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
    airtime: Airtime,
    readonly key: string,
    readonly upstream: boolean,
  ) {
    this.peer = peerOf(key);
    this.queue = linkQueue(key);
    this.marks = new Marks(site.store.facts, key);
    this.record = site.store.facts.get<LinkRecord>(`link ${key}`) ?? {};
    this.overrides = site.store.facts.get(`limits ${key}`) ?? {};
    this.airtime = new LinkAirtime(airtime, key);
    this.changedMs = site.clock.now();
    const undialled = site.settings.upstream.length === 0 ? "no --upstream is set" : "it is being dialled";
    this.down = { reason: upstream ? undialled : "it has not dialled since the Router started", refused: false };
  }

  /** The limits set at this end. */
  get limits(): LinkLimits {
    const { settings, directory } = this.site;
    const file = directory.lower.get(this.key)?.link;
    const { paused = false, rateCap, dailyBudget } = this.overrides;
    return {
      paused,
      rateCap: rateCap ?? (this.upstream ? settings.rateCap : Number(file?.rateCapBytesPerSecond ?? 0)),
      dailyBudget: dailyBudget ?? (this.upstream ? settings.dailyBudget : Number(file?.dailyBudgetBytes ?? 0)),
    };
  }

  /** What is left today of the budget set at this end. */
  get budgetLeftBytes(): number {
    return (this.limits.dailyBudget || Number.POSITIVE_INFINITY) - this.airtime.todayBytes;
  }

  /** What this end asks of the other. */
  get demands(): Pick<State, "paused" | "rateCapBytesPerSecond" | "budgetSpent" | "fullFrom"> {
    const { paused, rateCap } = this.limits;
    return {
      paused,
      rateCapBytesPerSecond: BigInt(rateCap),
      budgetSpent: this.budgetLeftBytes <= 0,
      fullFrom: this.#fullFrom() ?? 0,
    };
  }

  /** The first rank that the other site is to hold back. What only the link's own traffic can free is not counted. */
  #fullFrom(): Rank | undefined {
    const { store, settings } = this.site;
    const capacity = this.sorter.capacityBytes;
    if (firstFullRank(store.usedBytes, capacity) === undefined) return undefined;
    // Were both ends to give way, each would stop as soon as it heard that the other had.
    const givesWay = !this.upstream && (this.session?.remote.fullFrom ?? 0) > 0;
    const lentBytes = givesWay ? standoffBytes(store.bytes(this.queue), capacity, settings.maxBody) : 0;
    return firstFullRank(store.usedBytes - this.marks.partialBytes - lentBytes, capacity);
  }

  get waiting(): number {
    const { store, backend } = this.site;
    return store.depth(this.queue) + (backend.cluster?.ready(this.queue) ?? 0);
  }

  state(interest: Interest | undefined): State {
    const { store, clock } = this.site;
    const oldestAgeSeconds = Math.floor(store.oldestAgeMs(this.queue, clock.now()) / 1000);
    return create(StateSchema, {
      ...this.demands,
      interest,
      waiting: BigInt(this.waiting),
      oldestAgeSeconds,
    });
  }

  /** Runs inside `Store.write`. */
  save(): void {
    this.site.store.facts.set(`link ${this.key}`, this.record);
  }

  /** An operator's change. It takes effect once it is on disk. */
  async override(overrides: Partial<LinkLimits>): Promise<void> {
    const { store } = this.site;
    await store.write(() => {
      store.facts.set(`limits ${this.key}`, overrides);
      store.afterCommit(() => {
        this.overrides = overrides;
        this.session?.poke();
      });
    });
  }

  /** From now on this wire's bytes, from its first, are the link's. */
  meter(wire: Wire | undefined): void {
    this.countBytes();
    if (wire !== this.#metered?.wire) this.#metered = wire && { wire, sentBytes: 0, receivedBytes: 0 };
  }

  countBytes(): void {
    const metered = this.#metered;
    if (metered === undefined) return;
    const sent = Math.max(0, metered.wire.sentBytes - metered.sentBytes);
    const received = Math.max(0, metered.wire.receivedBytes - metered.receivedBytes);
    metered.sentBytes += sent;
    metered.receivedBytes += received;
    this.sentBytes.total += sent;
    this.receivedBytes.total += received;
    this.airtime.spent(sent + received);
  }
}
