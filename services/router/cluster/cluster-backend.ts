import { create } from "@bufbuild/protobuf";
import type { ConsumeMessage } from "amqplib";
import { AlarmSchema, type LinkStatus, type SiteStatus } from "../../../gen/fairlead/v1/status_pb.ts";
import { peerKey } from "../../../lib/address.ts";
import { brokerDown } from "../../../lib/amqp/dial.ts";
import type { BreakerState } from "../../../lib/breaker.ts";
import { type Cancel, every } from "../../../lib/clock.ts";
import type { FairleadError } from "../../../lib/errors.ts";
import { HeadCache } from "../../../lib/message/head.ts";
import { DELAYS, FAILURES, inboxKindOf, inboxOf, inboxQueue, linkOf, type Queue } from "../../../lib/routing/queue.ts";
import type { Backend, Cluster, Core } from "../backend.ts";
import { Bridge, type Failing } from "../bridge/bridge.ts";
import { runDeadLetters } from "../bridge/dead-letters.ts";
import { within } from "../bridge/forwarder.ts";
import type { KeptQueue } from "../bridge/kept-queue.ts";
import { runPortal } from "../bridge/portal.ts";
import { withTopologyAlarms } from "../bridge/rabbit-backend.ts";
import { RabbitInboxes } from "../bridge/rabbit-inboxes.ts";
import type { Entry } from "../store/record.ts";
import { Delays } from "./delays.ts";
import { Failures } from "./failures.ts";
import { Machines, type Report } from "./machines.ts";
import { Outboxes } from "./outboxes.ts";
import { unpack } from "./packet.ts";
import { isOutboxName } from "./queues.ts";
import { Spool } from "./spool.ts";
import { UpstreamOwner } from "./upstream-owner.ts";
import { wholeStatus } from "./whole-status.ts";

const TICK_MS = 500;
const STOP_GRACE_MS = 3000;

/** `--cluster`: every queue is a quorum queue, which this machine shares with others. */
export function clusterBackend(core: Core): Backend {
  return new ClusterBackend(new Bridge(core));
}

class ClusterBackend implements Backend, Cluster {
  readonly mode = "cluster";
  readonly cluster: Cluster = this;
  readonly inboxes: RabbitInboxes;
  readonly #outboxes: Outboxes;
  readonly #delays: Delays;
  readonly #failures: Failures;
  readonly #spool: Spool;
  readonly #machines: Machines;
  readonly #upstream: UpstreamOwner;
  readonly #heads = new HeadCache();
  /** The spool outlasts the loops that wait on it. */
  readonly #spoolStopped = new AbortController();
  #loops: Promise<unknown>[] = [];
  #cancelTick: Cancel | undefined;

  constructor(private readonly bridge: Bridge) {
    this.inboxes = new RabbitInboxes(bridge);
    this.#outboxes = new Outboxes(bridge);
    this.#delays = new Delays(bridge);
    this.#spool = new Spool(bridge, (to, entry) => this.#queueFor(to, entry));
    this.#failures = new Failures(bridge, this.#spool.gathered);
    this.#machines = new Machines(bridge, (report) => this.#yieldTo(report));
    this.#upstream = new UpstreamOwner(bridge);
    this.inboxes.mayRemove = () => this.#machines.agree;
    bridge.site.store.onShrunk = (queue) =>
      queue === FAILURES ? this.#failures.loan.wake() : this.#outboxes.find(linkOf(queue) ?? "")?.wake();
  }

  start(): void {
    const { bridge } = this;
    const { settings, clock } = bridge.site;
    const tick = (): void => this.#outboxes.tick(this.#machines.agree);
    this.#outboxes.start();
    tick();
    this.#cancelTick = every(clock, TICK_MS, tick);
    void this.#spool.run(this.#spoolStopped.signal);
    this.#loops.push(
      runPortal(bridge),
      runDeadLetters(bridge, (letter, from) => this.#outboxLetter(letter, from)),
      this.#delays.run(),
    );
    if (settings.upstream.length > 0) this.#loops.push(this.#upstream.run());
  }

  safe(): Promise<void> | undefined {
    return this.#spool.safe();
  }

  refusal(): FairleadError | undefined {
    return this.#spool.refusal();
  }

  breakers(): BreakerState[] {
    const { state } = this.bridge.brokers;
    const reason = state.open ? undefined : this.refusal()?.message;
    return [reason === undefined ? state : { ...state, open: true, reason }];
  }

  linkChanged(peer: string, up: boolean): void {
    this.#outboxes.linkChanged(peer, up);
  }

  failuresWanted(): void {
    this.#failures.wanted();
  }

  get mayDial(): boolean {
    return this.#upstream.owns;
  }

  get cannotRead(): FairleadError | undefined {
    const why = this.bridge.brokers.cannotConsume;
    return why === undefined ? undefined : brokerDown(`this machine cannot reach its cluster: ${why}; try another`);
  }

  ready(queue: Queue): number {
    return queue === DELAYS ? this.#delays.depth : (this.#outboxes.find(linkOf(queue) ?? "")?.ready ?? 0);
  }

  report(status: () => SiteStatus): void {
    void this.#machines.run(() => this.#share(status()));
  }

  status(local: SiteStatus): SiteStatus {
    const { name, others, disagreements } = this.#machines;
    const { store } = local;
    const { kept, loan } = this.#failures;
    const own = withTopologyAlarms(local, this.bridge);
    return wholeStatus(
      name,
      {
        ...own,
        links: own.links.map((link) => this.#withBacklog(link, true)),
        store: store && {
          ...store,
          delayed: BigInt(this.#delays.depth),
          failuresWaiting: BigInt(kept.backlog.ready + loan.held),
        },
        alarms: [...own.alarms, ...disagreements.map((each) => create(AlarmSchema, each))],
      },
      others,
    );
  }

  async stop(): Promise<void> {
    this.#cancelTick?.();
    this.bridge.beginStop();
    await within(
      STOP_GRACE_MS,
      Promise.all([...this.#loops, this.#outboxes.stopLending(), this.#failures.stopLending()]),
    );
    await within(STOP_GRACE_MS, Promise.allSettled([this.safe()]));
    this.#spoolStopped.abort();
    await Promise.all([this.bridge.brokers.close(), this.#outboxes.close()]);
  }

  #queueFor(to: Queue, entry: Entry): KeptQueue {
    if (inboxOf(to) !== undefined) return this.inboxes.inbox(to);
    const peer = linkOf(to);
    if (peer !== undefined) return this.#outboxes.of(peer).queueFor(entry);
    return to === DELAYS ? this.#delays.queueFor(entry) : this.#failures.kept;
  }

  #outboxLetter(letter: ConsumeMessage, from: string): Omit<Failing, "fault"> | undefined {
    const packet = isOutboxName(from) ? unpack(letter, this.#heads, this.bridge.site.clock) : undefined;
    return packet && { parcel: packet.parcel, queue: packet.to };
  }

  #yieldTo({ status }: Report): void {
    for (const link of status.links) if (link.up) this.#outboxes.find(peerKey(link))?.yield();
  }

  /** A link with the messages that this machine has out for it, and with `ready` those that no machine has. */
  #withBacklog(link: LinkStatus, ready: boolean): LinkStatus {
    const outbox = this.#outboxes.find(peerKey(link));
    if (outbox === undefined) return link;
    const lentBytes = outbox.isLending ? link.waitingBytes : 0n;
    const waitingBytes = lentBytes + BigInt(Math.round(outbox.readyBytes));
    return {
      ...link,
      waiting: BigInt(outbox.held + (ready ? outbox.ready : 0)),
      waitingBytes: ready ? waitingBytes : lentBytes,
      oldestAgeMs: BigInt(Math.round(outbox.oldestAgeMs)),
      drainMs: link.drainMs && lentBytes ? (link.drainMs * waitingBytes) / lentBytes : link.drainMs,
    };
  }

  /** What only this machine knows. */
  #share(local: SiteStatus): SiteStatus {
    const adapters = local.adapters.map((adapter) => ({
      ...adapter,
      inboxes: adapter.inboxes.map((each) => {
        const { held = 0, directConsumers = 0 } =
          this.inboxes.find(inboxQueue(inboxKindOf(each.inbox), adapter.name)) ?? {};
        return { ...each, depth: BigInt(held), consumers: Math.max(0, each.consumers - directConsumers) };
      }),
    }));
    const known = local.links.filter((link) => link.up || link.lastSeenAt || this.#outboxes.find(peerKey(link))?.ready);
    const store = local.store && { ...local.store, failuresWaiting: BigInt(this.#failures.loan.held) };
    return { ...local, adapters, links: known.map((link) => this.#withBacklog(link, false)), store, problems: [] };
  }
}
