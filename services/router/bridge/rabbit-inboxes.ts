import { sleep } from "../../../lib/clock.ts";
import type { Fault, InboxDepth, InboxReader, InboxStore, ReaderEvents } from "../../../lib/inboxes/inbox-store.ts";
import type { Parcel } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import type { Bridge } from "./bridge.ts";
import { Forwarder } from "./forwarder.ts";
import { RabbitInbox } from "./rabbit-inbox.ts";

/** Marks an inbox as declared, so that one whose file went while the Router was down is still drained and removed. */
const DECLARED = "rabbitmq/inbox/";
const STOP_GRACE_MS = 3000;

/** Inboxes in RabbitMQ. What is put in one commits to the Router's own store first, and is forwarded from there. */
export class RabbitInboxes implements InboxStore {
  readonly #inboxes = new Map<Queue, RabbitInbox>();
  readonly #forwarders = new Map<Queue, Forwarder>();
  /** False while the machines of a cluster disagree about who is registered. */
  mayRemove = (): boolean => true;

  constructor(private readonly bridge: Bridge) {}

  /** The inboxes that an earlier run declared, and did not remove. */
  remembered(): Queue[] {
    return this.bridge.site.store.facts.names(DECLARED).map((name) => name.slice(DECLARED.length));
  }

  find(queue: Queue): RabbitInbox | undefined {
    return this.#inboxes.get(queue);
  }

  inbox(queue: Queue): RabbitInbox {
    const known = this.#inboxes.get(queue);
    if (known !== undefined) return known;
    const { store } = this.bridge.site;
    const inbox = new RabbitInbox(queue, this.bridge);
    this.#inboxes.set(queue, inbox);
    // If this is lost, the worst is a queue that outlives its file.
    if (!store.facts.get(DECLARED + queue)) store.write(() => store.facts.set(DECLARED + queue, true)).catch(() => {});
    return inbox;
  }

  declare(queue: Queue, maxDepth: number): void {
    const inbox = this.inbox(queue);
    inbox.maxDepth = maxDepth;
    // A cluster forwards every queue from one spool.
    if (!this.bridge.replicated && !this.#forwarders.has(queue))
      this.#forwarders.set(queue, new Forwarder(inbox, this.bridge));
  }

  async put(queue: Queue, parcels: Parcel[]): Promise<void> {
    await this.bridge.core.embedded.put(queue, parcels);
    await this.bridge.site.backend.safe();
  }

  read(queue: Queue, events: ReaderEvents): InboxReader {
    return this.inbox(queue).read(events);
  }

  depth(queue: Queue): InboxDepth {
    const spooled = this.bridge.core.embedded.depth(queue);
    const inbox = this.#inboxes.get(queue);
    if (inbox === undefined) return spooled;
    return {
      depth: spooled.depth + inbox.backlog.ready + inbox.held,
      get oldestAgeMs() {
        return Math.max(spooled.oldestAgeMs, inbox.oldestAgeMs);
      },
      directConsumers: inbox.directConsumers,
    };
  }

  async remove(queue: Queue, fault: Fault): Promise<void> {
    const { core, site, brokers, deliveries, stopping } = this.bridge;
    const inbox = this.inbox(queue);
    await brokers.canConsume(stopping);
    while (!this.mayRemove() && !stopping.aborted && !site.directory.inboxes.has(queue)) await sleep(500, stopping);
    stopping.throwIfAborted();
    // Its file came back while the broker was away.
    if (site.directory.inboxes.has(queue)) return;
    await this.#forwarders.get(queue)?.stop(STOP_GRACE_MS);
    this.#forwarders.delete(queue);
    await core.embedded.remove(queue, fault);
    await inbox.released;
    await inbox.remove((delivery) => ({ parcel: deliveries.parcelOf(delivery), fault, queue }));
    this.#inboxes.delete(queue);
    await site.store.write(() => site.store.facts.delete(DECLARED + queue));
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#forwarders.values()].map((forwarder) => forwarder.stop(STOP_GRACE_MS)));
  }
}
