import { Broker } from "../../../lib/amqp/broker.ts";
import { messageOf } from "../../../lib/errors.ts";
import type { Bridge } from "../bridge/bridge.ts";
import { Outbox } from "./outbox.ts";

/** Marks an outbox as declared, so that one whose file went while the Router was down is still emptied and removed. */
const DECLARED = "rabbitmq/outbox/";
/** A link takes three channels, and RabbitMQ allows a connection 2,047 by default. */
const LINKS_PER_CONNECTION = 500;

/** The cluster's outboxes, kept in step with the registrations. */
export class Outboxes {
  readonly #outboxes = new Map<string, Outbox>();
  readonly #connections: { broker: Broker; peers: Set<string> }[] = [];
  /** Since when each has been without a registration. */
  readonly #orphaned = new Map<Outbox, number>();
  readonly #removing = new Set<Outbox>();

  constructor(private readonly bridge: Bridge) {}

  all(): Iterable<Outbox> {
    return this.#outboxes.values();
  }

  find(peer: string): Outbox | undefined {
    return this.#outboxes.get(peer);
  }

  of(peer: string): Outbox {
    const known = this.#outboxes.get(peer);
    if (known !== undefined) return known;
    const { store } = this.bridge.site;
    const outbox = new Outbox(peer, this.bridge);
    this.#outboxes.set(peer, outbox);
    if (!store.facts.get(DECLARED + peer)) store.write(() => store.facts.set(DECLARED + peer, true)).catch(() => {});
    return outbox;
  }

  start(): void {
    for (const name of this.bridge.site.store.facts.names(DECLARED)) this.of(name.slice(DECLARED.length));
  }

  linkChanged(peer: string, up: boolean): void {
    if (up) {
      this.of(peer).startLending(this.#brokerFor(peer));
      return;
    }
    for (const { peers } of this.#connections) peers.delete(peer);
    void this.find(peer)?.stopLending();
  }

  /** `mayRemove` is false while the machines disagree about who is registered. */
  tick(mayRemove: boolean): void {
    const { directory, clock, settings } = this.bridge.site;
    const { lower, upper } = directory;
    for (const peer of [...lower.keys(), ...(upper === undefined ? [] : [upper])]) this.of(peer);
    for (const outbox of this.#outboxes.values()) {
      if (lower.has(outbox.peer) || outbox.peer === upper || !mayRemove) {
        this.#orphaned.delete(outbox);
        continue;
      }
      const sinceMs = this.#orphaned.get(outbox) ?? clock.now();
      this.#orphaned.set(outbox, sinceMs);
      if (clock.now() - sinceMs >= settings.drainTimeout && !this.#removing.has(outbox)) void this.#remove(outbox);
    }
  }

  async stopLending(): Promise<void> {
    await Promise.all([...this.#outboxes.values()].map((outbox) => outbox.stopLending()));
  }

  async close(): Promise<void> {
    await Promise.all(this.#connections.map(({ broker }) => broker.close()));
  }

  #brokerFor(peer: string): Broker {
    const { rabbitmq, site } = this.bridge.site.settings;
    let connection = this.#connections.find(({ peers }) => peers.size < LINKS_PER_CONNECTION);
    if (connection === undefined) {
      connection = {
        broker: new Broker({ urls: rabbitmq, name: `fairlead router of ${site} (links)` }),
        peers: new Set(),
      };
      this.#connections.push(connection);
    }
    connection.peers.add(peer);
    return connection.broker;
  }

  async #remove(outbox: Outbox): Promise<void> {
    const { store, log } = this.bridge.site;
    this.#removing.add(outbox);
    try {
      await outbox.remove();
      this.#outboxes.delete(outbox.peer);
      await store.write(() => store.facts.delete(DECLARED + outbox.peer));
    } catch (error) {
      outbox.keep();
      log.warn(`the outbox for ${outbox.peer} could not be removed, and will be tried again: ${messageOf(error)}`);
    }
    this.#removing.delete(outbox);
    this.#orphaned.delete(outbox);
  }
}
