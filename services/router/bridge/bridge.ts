import { setMaxListeners } from "node:events";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import type { Log } from "../../../lib/log.ts";
import type { Parcel } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import type { Core } from "../backend.ts";
import type { Site } from "../site.ts";
import { DeliveryReader } from "./amqp-form.ts";
import { AttemptBook } from "./attempt-book.ts";
import { Brokers } from "./brokers.ts";
import { deadSpec, portalSpec, unroutedSpec } from "./queue-specs.ts";
import { Topology } from "./topology.ts";

export interface Failing {
  parcel: Parcel;
  fault: Fault;
  /** Where it failed, if it had reached a queue. */
  queue?: Queue;
}

/** What every part of the bridge shares. */
export class Bridge {
  readonly site: Site;
  readonly log: Log;
  /** The queues are quorum queues, which other Routers use too. */
  readonly replicated: boolean;
  readonly brokers: Brokers;
  readonly topology: Topology;
  readonly deliveries: DeliveryReader;
  readonly attempts: AttemptBook;
  /** The queues that refused some of the last batch that was published to them, and since when. */
  readonly refusingSinceMs = new Map<string, number>();
  readonly #stopping = new AbortController();

  constructor(readonly core: Core) {
    const { settings, clock, log, store } = core.site;
    setMaxListeners(0, this.stopping);
    this.site = core.site;
    this.log = log;
    this.replicated = settings.cluster;
    this.brokers = new Brokers(settings.rabbitmq, `fairlead router of ${settings.site}`, log);
    this.topology = new Topology(this.brokers, log, this.stopping);
    this.deliveries = new DeliveryReader(settings.site, clock);
    this.attempts = new AttemptBook(store);
    this.topology.keep(deadSpec(this.replicated));
    this.topology.keep(unroutedSpec(this.replicated));
    this.topology.keep(portalSpec(this.replicated));
  }

  get stopping(): AbortSignal {
    return this.#stopping.signal;
  }

  /** Resolves once the messages are safely among the site's failures. */
  async fail(failings: readonly Failing[]): Promise<void> {
    if (failings.length === 0) return;
    await this.site.store.write(() => {
      for (const { parcel, fault, queue } of failings) this.core.sorter.fail(parcel, fault, queue);
    });
    await this.site.backend.safe();
  }

  beginStop(): void {
    this.#stopping.abort();
  }
}
