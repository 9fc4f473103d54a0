import { create, equals } from "@bufbuild/protobuf";
import {
  type Frame,
  type Hello,
  type Interest,
  InterestSchema,
  type State,
  StateSchema,
} from "../../../gen/fairlead/v1/sync_pb.ts";
import type { Cancel } from "../../../lib/clock.ts";
import { RANKS, Rank } from "../../../lib/message/parcel.ts";
import { Signal } from "../../../lib/signal.ts";
import { KIB } from "../../../lib/units.ts";
import type { Sorter } from "../intake/sorter.ts";
import type { Site } from "../site.ts";
import type { Entry } from "../store/record.ts";
import type { Connection } from "./connection.ts";
import { Flow, FRAMING_BYTES } from "./flow.ts";
import { Inflow } from "./inflow.ts";
import { ALL_INTEREST, wantedBy } from "./interest.ts";
import type { Link } from "./link.ts";
import { Sender } from "./sender.ts";
import { type Codec, violation } from "./wire.ts";

/** How often a backlog is reported to the other site while it changes, and how old one must be to be worth it. */
const REPORT_EVERY_MS = 10_000;
const REPORT_FROM_AGE_MS = 3000;
/** A hub frees the encoder of a link that has had nothing to send for this long. */
const REST_AFTER_MS = 60_000;

export interface SessionParts {
  site: Site;
  sorter: Sorter;
  link: Link;
  connection: Connection;
  codec: Codec;
  /** The other site's Hello. */
  hello: Hello;
  /** What is wanted on this side of the link, and what this side's Hello said of that. */
  interest(): Interest;
  toldInterest: Interest | undefined;
  /** What is wanted on the other side has changed. */
  onInterest(): void;
}

/** A link from both Hellos to the end of their connection. It drives the Flow: commit first, then send. */
export class Session {
  readonly flow: Flow;
  readonly hello: Hello;
  readonly connection: Connection;
  /** The other site's latest State. */
  remote: State = create(StateSchema);
  remoteInterest: Interest = ALL_INTEREST;
  readonly #sender: Sender;
  readonly #inflow: Inflow;
  readonly #changed = new Signal();
  readonly #unwatch: Cancel;
  /** For each numbered frame that awaits its acknowledgement, the messages that it completes. */
  readonly #unacknowledged: Entry[][] = [];
  #acknowledged = 0;
  #told: { state: State; interest: Interest | undefined; atMs: number } | undefined;
  #mustTell = true;
  #lastDataMs = 0;

  constructor(private readonly parts: SessionParts) {
    const { site, sorter, link, connection, codec, hello } = parts;
    this.hello = hello;
    this.connection = connection;
    this.flow = new Flow(site.settings.linger);
    this.#sender = new Sender(site, sorter, link.queue, hello);
    this.#inflow = new Inflow(site, sorter, link, connection, codec, () => this.poke());
    this.#unwatch = site.store.watch(link.queue, () => this.poke());
    if (hello.state !== undefined) this.#hear(hello.state);
    connection.onFrame = (frame) => this.#receive(frame);
    this.#pump().catch((error) => connection.close(error));
  }

  /** Something that bears on what may be sent has changed. */
  poke(): void {
    this.#changed.notify();
  }

  /** A pause or a spent budget at either end holds both directions; a full store holds only what is sent to it. */
  mayTravel(rank: Rank, own = this.parts.link.demands): boolean {
    const { paused, budgetSpent, fullFrom } = this.remote;
    if (own.paused || paused) return false;
    if ((own.budgetSpent || budgetSpent) && rank > Rank.HIGH) return false;
    // A part takes up room that only its rest can free.
    return fullFrom === 0 || rank < fullFrom || this.#sender.isMidway(rank);
  }

  /** Sends a frame that must be acknowledged. The result says whether it has been. */
  probe(): () => boolean {
    const before = this.#acknowledged + this.#unacknowledged.length;
    this.#mustTell = true;
    this.poke();
    return () => this.#acknowledged > before;
  }

  tick(): void {
    const { site, link } = this.parts;
    const { state, atMs = 0 } = this.#told ?? {};
    const nowMs = site.clock.now();
    const waiting = site.store.depth(link.queue);
    if (state !== undefined && BigInt(waiting) !== state.waiting) {
      const worthTelling = (): boolean =>
        state.waiting > 0n || site.store.oldestAgeMs(link.queue, nowMs) >= REPORT_FROM_AGE_MS;
      const drained = waiting === 0 || state.waiting === 0n;
      this.#mustTell ||= (drained || nowMs - atMs >= REPORT_EVERY_MS) && worthTelling();
    }
    const resting = !link.upstream && this.#lastDataMs > 0 && nowMs - this.#lastDataMs > REST_AFTER_MS;
    if (resting || waiting > 0 || this.#hasNews()) this.poke();
  }

  /** The connection has closed. */
  end(): void {
    this.#unwatch();
    this.poke();
    this.parts.codec.close();
  }

  #receive({ kind, restart }: Frame): void | Promise<void> {
    switch (kind.case) {
      case "data":
        return this.#inflow.data(kind.value, restart);
      case "state":
        this.#hear(kind.value);
        return this.#inflow.state();
      case "ack":
        return this.#acknowledge(Number(kind.value));
      default:
        throw violation(`${kind.case}: it may only come before the link is up`);
    }
  }

  #hear(state: State): void {
    const { site, link, onInterest } = this.parts;
    this.remote = state;
    link.record.remote = {
      waiting: Number(state.waiting),
      oldestAgeMs: state.oldestAgeSeconds * 1000,
      atMs: site.clock.wall(),
    };
    if (state.interest !== undefined) {
      this.remoteInterest = state.interest;
      this.#sender.wanted = wantedBy(state.interest);
      onInterest();
    }
    this.poke();
  }

  #acknowledge(through: number): void {
    const { site, link, connection } = this.parts;
    const count = through - this.#acknowledged;
    if (count < 0 || count > this.#unacknowledged.length) throw violation(`ack: ${through} frames were not sent`);
    const { pacer } = this.flow;
    this.#acknowledged = through;
    link.countBytes();
    pacer.acknowledged(count, site.clock.now());
    link.roundTripMs = pacer.roundTripMs;
    const entries = ([] as Entry[]).concat(...this.#unacknowledged.splice(0, count));
    this.poke();
    if (entries.length === 0) return;
    link.carried.sent += entries.length;
    for (const entry of entries) site.observer?.sent(entry, link.key, entry.enteredMs);
    this.#sender.release(entries).catch((error) => connection.close(error));
  }

  async #pump(): Promise<void> {
    const { site, link, connection, codec } = this.parts;
    while (connection.open) {
      if (this.#hasNews()) this.#tell();
      const own = link.demands;
      const caps = [own.rateCapBytesPerSecond, this.remote.rateCapBytesPerSecond].filter(Boolean).map(Number);
      const cap = caps.length === 0 ? 0 : Math.min(...caps);
      // What is in flight may not have been counted yet.
      const budgetBytes = link.budgetLeftBytes - this.flow.pacer.inFlightBytes;
      const offers = RANKS.filter(
        (rank) => this.mayTravel(rank, own) && (rank <= Rank.HIGH || budgetBytes > 0),
      ).flatMap((rank) => this.#sender.offer(rank) ?? []);
      const nowMs = site.clock.now();
      const step = this.flow.next(offers, cap, nowMs);
      const mostBytes =
        step.kind === "send" && step.rank > Rank.HIGH ? Math.max(KIB, budgetBytes) : Number.POSITIVE_INFINITY;
      if (step.kind === "send") await this.#send(step.rank, Math.min(step.wireBytes, mostBytes), cap);
      else if (step.kind === "measure") this.#tell();
      else {
        if (!link.upstream && this.#lastDataMs > 0 && nowMs - this.#lastDataMs > REST_AFTER_MS) {
          codec.rest();
          this.#lastDataMs = 0;
        }
        await this.#changed.wait(
          undefined,
          Number.isFinite(step.untilMs) ? step.untilMs - nowMs : undefined,
          site.clock,
        );
      }
    }
  }

  async #send(rank: Rank, budgetBytes: number, cap: number): Promise<void> {
    const { site, link, connection, codec } = this.parts;
    const { load, stored } = this.#sender.take(rank, budgetBytes);
    if (load === undefined) return stored;
    const emptied = this.#sender.offer(rank) === undefined;
    const quick = this.flow.pacer.isCable && cap === 0 && !Number.isFinite(link.budgetLeftBytes);
    const [{ data, restart }] = await Promise.all([codec.compress(load.payload, quick), stored]);
    if (!connection.open) return;
    const wireBytes = data.length + FRAMING_BYTES;
    this.#lastDataMs = site.clock.now();
    this.#unacknowledged.push(load.entries);
    this.#sender.compressed(rank, load.rawBytes, data.length);
    this.flow.sentData(rank, wireBytes, load.rawBytes, emptied, this.#lastDataMs);
    connection.send({ kind: { case: "data", value: data }, restart });
    link.carried.rawBytes += load.rawBytes;
    if (load.pieceOf !== undefined && load.entries.length === 0) link.airtime.carriedPiece(load.pieceOf, data.length);
    else link.airtime.carried(load.entries, data.length);
    const rate = Math.min(this.flow.pacer.rate, cap || Number.POSITIVE_INFINITY);
    if (!emptied && rate > 0) link.drainRate = (rate * load.rawBytes) / wireBytes;
    link.countBytes();
  }

  #hasNews(): boolean {
    const { link, interest } = this.parts;
    if (this.#mustTell || this.#told === undefined) return true;
    const { state } = this.#told;
    const { paused, rateCapBytesPerSecond, budgetSpent, fullFrom } = link.demands;
    if (paused !== state.paused || rateCapBytesPerSecond !== state.rateCapBytesPerSecond) return true;
    if (budgetSpent !== state.budgetSpent || fullFrom !== state.fullFrom) return true;
    return this.#isNew(interest());
  }

  #isNew(interest: Interest): boolean {
    const told = this.#told === undefined ? this.parts.toldInterest : this.#told.interest;
    if (told === interest) return false;
    if (told === undefined || !equals(InterestSchema, told, interest)) return true;
    if (this.#told !== undefined) this.#told.interest = interest;
    return false;
  }

  #tell(): void {
    const { site, link, connection } = this.parts;
    const interest = this.parts.interest();
    const state = link.state(this.#isNew(interest) ? interest : undefined);
    this.#told = { state, interest, atMs: site.clock.now() };
    this.#mustTell = false;
    if (this.#unacknowledged.length > 4096) throw violation("ack: none has come for thousands of frames");
    this.#unacknowledged.push([]);
    this.flow.pacer.sent(2 * FRAMING_BYTES, 0, true, this.#told.atMs);
    connection.send({ kind: { case: "state", value: state } });
  }
}
