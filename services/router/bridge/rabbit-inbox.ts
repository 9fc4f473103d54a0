import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { inboxName } from "../../../lib/amqp/names.ts";
import type { Outgoing } from "../../../lib/amqp/publisher.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { Fault, InboxReader, ReaderEvents } from "../../../lib/inboxes/inbox-store.ts";
import { isExpired, type Parcel } from "../../../lib/message/parcel.ts";
import { describeQueue, type Queue } from "../../../lib/routing/queue.ts";
import { outgoingOf } from "./amqp-form.ts";
import type { Bridge } from "./bridge.ts";
import { KeptQueue } from "./kept-queue.ts";
import { inboxSpec } from "./queue-specs.ts";
import { type Handover, RabbitReader } from "./rabbit-reader.ts";

/** One inbox's queue in RabbitMQ. */
export class RabbitInbox extends KeptQueue {
  maxDepth = Number.POSITIVE_INFINITY;
  #reader: RabbitReader | undefined;
  #readingWhenCounted = false;
  readonly #handover: Handover = {
    done: Promise.resolve(),
    unseen: new Set(),
    returned: 0,
    reading: false,
    hasRead: false,
    delivered: (count) => this.backlog.delivered(count),
  };

  constructor(
    readonly queue: Queue,
    bridge: Bridge,
  ) {
    super(inboxSpec(inboxName(queue), bridge.replicated), bridge);
  }

  /** Messages that this Router has out for its gRPC consumers. What AMQP consumers hold cannot be seen. */
  get held(): number {
    return this.#reader?.held ?? 0;
  }

  /** How many more it may take, by its last count. */
  get room(): number {
    return this.maxDepth - this.backlog.ready - this.held;
  }

  get directConsumers(): number {
    return Math.max(0, this.backlog.consumers - Number(this.#readingWhenCounted));
  }

  get oldestAgeMs(): number {
    return this.backlog.oldestAgeMs(this.held, this.bridge.site.clock.now());
  }

  /** Resolves once the last reader has given back what it held. */
  get released(): Promise<void> {
    return this.#handover.done;
  }

  protected override counted(ready: number, consumers: number): void {
    super.counted(ready, consumers);
    this.#readingWhenCounted = this.#handover.reading || this.#handover.hasRead;
    this.#handover.hasRead = false;
    // Another consumer may take what went back, and see it.
    if (this.directConsumers > 0) this.#handover.unseen.clear();
  }

  read(events: ReaderEvents): InboxReader {
    this.#reader = new RabbitReader(this.queue, events, this.bridge, this.#handover);
    return this.#reader;
  }

  /** Each parcel as it is to be published, or why it fails instead. */
  async prepare(parcels: readonly Parcel[]): Promise<(Outgoing | Fault)[]> {
    const { clock } = this.bridge.site;
    const inbox = describeQueue(this.queue);
    // The last count knows nothing of what has been consumed since, so a "no" rests on a fresh one.
    if (parcels.length > this.room) await this.bridge.topology.count(this.name);
    let { room } = this;
    return parcels.map((parcel) => {
      if (isExpired(parcel, clock.now())) return { cause: Cause.EXPIRED, detail: `its TTL ran out in ${inbox}` };
      if (room-- <= 0) {
        const detail = `${inbox} is full: it holds ${this.maxDepth} messages; drain it, or raise the limit, then replay`;
        return { cause: Cause.OVERFLOW, detail };
      }
      try {
        return outgoingOf(this.name, parcel, clock);
      } catch (error) {
        return { cause: Cause.OTHER, detail: `it cannot be published to ${this.name}: ${messageOf(error)}` };
      }
    });
  }
}
