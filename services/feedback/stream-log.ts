import { fromBinary } from "@bufbuild/protobuf";
import type { ConsumeMessage } from "amqplib";
import { type LedgerEvent, LedgerEventSchema } from "../../gen/fairlead/v1/ledger_pb.ts";
import { Broker } from "../../lib/amqp/broker.ts";
import { type Outgoing, Publisher } from "../../lib/amqp/publisher.ts";
import type { BreakerState } from "../../lib/breaker.ts";
import { sleep } from "../../lib/clock.ts";
import { keepTrying } from "../../lib/keep-trying.ts";
import type { Log } from "../../lib/log.ts";
import type { Settings } from "../../lib/settings.ts";
import { Signal } from "../../lib/signal.ts";
import { MIB } from "../../lib/units.ts";
import { addedEvents, type EventLog, replayedEvent } from "./events.ts";
import type { Ledger } from "./ledger.ts";
import { wholeEntryOf } from "./search.ts";
import {
  declareStream,
  goesPast,
  NOTHING,
  offsetOf,
  outgoingOf,
  PREFETCH,
  readingFrom,
  STREAM,
  unavailable,
} from "./stream.ts";

/** How long an append waits while its reader makes no progress. */
const STALL_MS = 8000;
/** RabbitMQ does not always tell a reader that its stream is gone, so an empty event is sent through it this often. */
const PROBE_MS = 30_000;
const SHARE_BYTES = 4 * MIB;

/** A cluster's event log: a replicated RabbitMQ stream that every Feedback process appends to and reads whole. */
export class StreamLog implements EventLog {
  readonly #writing: Broker;
  readonly #reading: Broker;
  readonly #publisher: Publisher;
  readonly #stop = new AbortController();
  readonly #progress = new Signal();
  /** The ids of this process's events that an append waits to see come back. */
  readonly #awaited = new Set<string>();
  readonly #loops: Promise<unknown>;
  #progressAtMs = 0;
  /** Aborts when the reader stops; undefined while there is none. */
  #reader: AbortSignal | undefined;

  constructor(
    private readonly ledger: Ledger,
    private readonly settings: Pick<Settings, "rabbitmq" | "ledgerRetention" | "ledgerQuota">,
    private readonly log: Log,
  ) {
    this.#writing = new Broker({ urls: settings.rabbitmq, name: "fairlead ledger writer" });
    this.#reading = new Broker({ urls: settings.rabbitmq, name: "fairlead ledger reader" });
    this.#publisher = new Publisher(this.#writing);
    this.#loops = keepTrying("reading the cluster's ledger", this.#stop.signal, log, (working) =>
      this.#follow(working),
    );
  }

  async append(events: LedgerEvent[]): Promise<void> {
    if (this.#reader === undefined) await this.#progress.wait(this.#stop.signal, 2000);
    const reader = this.#reader;
    if (reader === undefined) throw unavailable(this.#reading.state.reason || "it is not being read yet");
    const batch = events.map(outgoingOf);
    const lastId = batch.at(-1)?.options.messageId ?? "";
    if (lastId !== "") this.#awaited.add(lastId);
    try {
      await this.#publish(batch);
      await this.#seen(lastId, reader);
    } finally {
      this.#awaited.delete(lastId);
    }
  }

  catchUp(): Promise<void> {
    return this.append([NOTHING]);
  }

  breakers(): BreakerState[] {
    return [this.#writing.state.open ? this.#writing.state : this.#reading.state];
  }

  async close(): Promise<void> {
    this.#stop.abort();
    await Promise.all([this.#writing.close(), this.#reading.close(), this.#loops]);
  }

  async #publish(batch: Outgoing[]): Promise<void> {
    const failed = (await this.#publisher.publish(batch)).find(({ kind }) => kind !== "stored");
    if (failed === undefined) return;
    // The reader declares the stream again as it reconnects.
    if (failed.kind === "returned") this.#reading.drop(`has lost the stream ${STREAM}`);
    throw unavailable("detail" in failed ? failed.detail : `RabbitMQ ${failed.kind} an event`);
  }

  async #seen(id: string, reader: AbortSignal): Promise<void> {
    const sinceMs = performance.now();
    while (this.#awaited.has(id)) {
      if (reader.aborted) throw unavailable("its reader was cut off");
      if (performance.now() - Math.max(sinceMs, this.#progressAtMs) > STALL_MS) {
        this.#reading.drop(`stopped delivering ${STREAM}`);
        throw unavailable("it delivers nothing");
      }
      await this.#progress.wait(reader, 1000);
    }
  }

  /** Reads the stream until something ends the reader, and meanwhile adds what only this machine holds. */
  async #follow(working: () => void): Promise<void> {
    await declareStream(this.#reading, this.settings);
    const last = this.ledger.read((tables) => [tables.mark("streamOffset"), tables.mark("streamEventId")] as const);
    if (last[0] !== undefined && !(await goesPast(this.#reading, last[0], (probe) => this.#publish([probe])))) {
      this.#startOver();
    }
    const { channel, closed, close } = await this.#reading.channel();
    const ended = new AbortController();
    const end = (why: unknown): void => ended.abort(why);
    closed.addEventListener("abort", () => end(closed.reason));
    void this.ledger.replaced.wait(ended.signal).then(() => end(unavailable("this machine's ledger was replaced")));
    try {
      let checked = last[0] === undefined;
      const arrived: ConsumeMessage[] = [];
      const commit = (): void => {
        if (ended.signal.aborted) return;
        try {
          const messages = arrived.splice(0);
          if (!checked) this.#checkResumed(messages[0] as ConsumeMessage, last[0] ?? 0, last[1]);
          checked = true;
          this.#apply(messages);
          channel.ack(messages.at(-1) as ConsumeMessage, true);
        } catch (error) {
          end(error);
        }
      };
      const deliver = (message: ConsumeMessage | null): void => {
        if (message === null) end(unavailable("RabbitMQ cancelled its reader"));
        else if (arrived.push(message) === 1) setImmediate(commit);
      };
      await this.#reading.answered(channel.prefetch(PREFETCH));
      await this.#reading.answered(channel.consume(STREAM, deliver, readingFrom(last[0] ?? "first")));
      this.#reader = ended.signal;
      this.#progress.notify();
      await this.catchUp();
      await this.#share();
      working();
      for (;;) {
        await sleep(PROBE_MS, ended.signal);
        ended.signal.throwIfAborted();
        await this.catchUp();
      }
    } finally {
      end(undefined);
      this.#reader = undefined;
      void close();
    }
  }

  /** A reader resumes at the last event that it applied. If another comes first, the stream is not the one it read. */
  #checkResumed(first: ConsumeMessage, offset: number, eventId: string | undefined): void {
    if (offsetOf(first) === offset && first.properties.messageId === eventId) return;
    if (offsetOf(first) <= offset) this.#startOver();
    this.log.warn(`${STREAM} has dropped events that this machine may not have read; its ledger can differ`);
  }

  #startOver(): never {
    this.log.warn(`${STREAM} was made anew; reading it from the start, and adding this machine's ledger to it`);
    const unsharedThrough = this.ledger.read((tables) => tables.lastSeq);
    this.ledger.applyShared([], { streamOffset: undefined, unsharedAfter: 0, unsharedThrough });
    throw unavailable("it was made anew");
  }

  #apply(messages: ConsumeMessage[]): void {
    const last = messages.at(-1) as ConsumeMessage;
    const events = messages.map((message) => ({ event: this.#decode(message), offset: offsetOf(message) }));
    this.ledger.applyShared(events, { streamOffset: offsetOf(last), streamEventId: last.properties.messageId });
    for (const { properties } of messages) this.#awaited.delete(properties.messageId);
    this.#progressAtMs = performance.now();
    this.#progress.notify();
  }

  #decode(message: ConsumeMessage): LedgerEvent {
    try {
      return fromBinary(LedgerEventSchema, message.content);
    } catch {
      this.log.error(`the message at offset ${offsetOf(message)} of ${STREAM} is no ledger event, and is passed over`);
      return NOTHING;
    }
  }

  /** Appends the entries from before this machine joined the cluster, or from before the stream was lost. */
  async #share(): Promise<void> {
    for (;;) {
      const { events, unsharedAfter } = this.ledger.read((tables) => {
        const through = tables.mark("unsharedThrough") ?? 0;
        const next = { events: [] as LedgerEvent[], unsharedAfter: tables.mark("unsharedAfter") ?? 0 };
        for (let bytes = 0; bytes < SHARE_BYTES && next.events.length < 1000; ) {
          const row = tables.after(next.unsharedAfter);
          if (row === undefined || row.seq > through) break;
          const { failure, replayedAt } = wholeEntryOf(tables, row);
          next.events.push(...addedEvents(failure), ...(replayedAt ? [replayedEvent([row.id], replayedAt)] : []));
          next.unsharedAfter = row.seq;
          bytes += row.head.length + row.bodyBytes;
        }
        return next;
      });
      if (events.length === 0) return;
      await this.append(events);
      this.ledger.applyShared([], { unsharedAfter });
    }
  }
}
