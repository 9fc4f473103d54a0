import { create } from "@bufbuild/protobuf";
import { Area, Cause, MessageSchema, Scope } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Hello, Interest } from "../../../gen/fairlead/v1/sync_pb.ts";
import { type Peer, SYSTEM_ADAPTER } from "../../../lib/address.ts";
import { FairleadError, quote } from "../../../lib/errors.ts";
import { partsOf } from "../../../lib/message/encoding.ts";
import { linkOf, linkQueue } from "../../../lib/routing/queue.ts";
import { CLOUD_LINK_TOPIC, VESSEL_LINK_TOPIC } from "../../../lib/topics.ts";
import type { Core } from "../backend.ts";
import { failQueue } from "../outboxes/upkeep.ts";
import { Airtime } from "./airtime.ts";
import type { Connection } from "./connection.ts";
import { agreedHeartbeatMs, helloOf, resetOf } from "./greeting.ts";
import { interestsOf } from "./interest.ts";
import { Link } from "./link.ts";
import { Session } from "./session.ts";
import { broken, type Codec } from "./wire.ts";

/** Some editors delete a file to save it, so a removed site's outbox is kept this long. */
const REMOVAL_GRACE_MS = 5000;

/** Every link of this site, in step with its registrations. */
export class Links {
  readonly airtime: Airtime;
  readonly #links = new Map<string, Link>();
  /** Outboxes whose site is not registered, and since when. */
  readonly #orphans = new Map<string, number>();
  #interests: { of: (peer: Peer) => Interest; byLink: Map<Link, Interest> } | undefined;
  #interestsStale = false;
  #ticks = 0;
  #carriedAtSave = 0;

  constructor(
    private readonly core: Core,
    private readonly openCodec: (upstream: boolean) => Codec,
  ) {
    const { store, clock, settings } = core.site;
    this.airtime = new Airtime(store, clock, settings.quota);
  }

  get(key: string): Link | undefined {
    return this.#links.get(key);
  }

  /** The one above first. */
  all(): Link[] {
    return [...this.#links.values()];
  }

  registrationsChanged(): void {
    const { site, sorter } = this.core;
    const { upper, lower } = site.directory;
    for (const link of this.#links.values()) {
      if (link.upstream || lower.has(link.key)) continue;
      link.session?.connection.close(
        new FairleadError("PERMISSION_DENIED", notRegistered(link.peer, site.settings.site)),
      );
      this.#links.delete(link.key);
    }
    for (const key of upper === undefined ? lower.keys() : [upper, ...lower.keys()]) {
      if (!this.#links.has(key)) this.#links.set(key, new Link(site, sorter, this.airtime, key, key === upper));
      this.#orphans.delete(key);
    }
    // A cluster's outboxes are in RabbitMQ, and are removed there.
    for (const queue of site.settings.cluster ? [] : site.store.lanes.queues()) {
      const key = linkOf(queue);
      if (key === undefined || this.#links.has(key) || this.#orphans.has(key) || site.store.depth(queue) === 0)
        continue;
      this.#orphans.set(key, site.clock.now());
    }
    this.#interests = undefined;
    for (const link of this.#links.values()) link.session?.poke();
  }

  /** Ends each link whose certificate no longer stands. */
  reidentify(): void {
    for (const { session } of this.#links.values()) {
      try {
        session?.connection.wire.identify();
      } catch (error) {
        session?.connection.close(error);
      }
    }
  }

  hello(link: Link): Hello {
    return helloOf(this.core.site, link, link.state(this.#interestFor(link)));
  }

  /** Both Hellos have been said. `own.state.interest` is what the other site is known to have heard. */
  establish(link: Link, connection: Connection, own: Hello, hello: Hello): void {
    const { site, sorter } = this.core;
    const reset = resetOf(own, hello, link.record.store);
    if (reset !== undefined) site.log.warn({ link: link.key }, reset);
    link.record.store = hello.store || undefined;
    link.meter(connection.wire);
    connection.keepAlive(agreedHeartbeatMs(site.settings.heartbeat, hello));
    const onInterest = (): void => {
      this.#interestsStale = true;
    };
    const session = new Session({
      site,
      sorter,
      link,
      connection,
      codec: this.openCodec(link.upstream),
      hello,
      interest: () => this.#interestFor(link),
      toldInterest: own.state?.interest,
      onInterest,
    });
    link.session = session;
    site.backend.cluster?.linkChanged(link.key, true);
    this.#announce(link, true, "");
    connection.whenClosing((why) => {
      session.end();
      // What this connection brought must be committed before the next one's Hello says what is held.
      site.store.flush();
      link.session = undefined;
      site.backend.cluster?.linkChanged(link.key, false);
      link.down = { reason: why.message, refused: false };
      link.record.lastSeenAtMs = site.clock.wall() - (site.clock.now() - connection.heardMs);
      link.meter(undefined);
      onInterest();
      this.#announce(link, false, why.message);
    });
  }

  /** Called about once a second. */
  tick(elapsedMs: number): void {
    const { site } = this.core;
    this.#ticks++;
    this.airtime.tick();
    if (this.#interestsStale) this.#interests = undefined;
    this.#interestsStale = false;
    let carried = 0;
    // Another machine of the cluster may be able to take them.
    const refusal = site.backend.refusal();
    for (const link of this.#links.values()) {
      if (refusal !== undefined) link.session?.connection.close(refusal);
      link.countBytes();
      link.sentBytes.tick(elapsedMs);
      link.receivedBytes.tick(elapsedMs);
      link.session?.tick();
      carried += link.carried.rawBytes;
      if (this.#ticks % 3 === 0) this.#sample(link);
    }
    // An idle link's few bytes are not worth waking the disk for more often than this.
    if (this.#ticks % (carried === this.#carriedAtSave ? 120 : 3) === 0) {
      this.#carriedAtSave = carried;
      this.save(this.#ticks % 120 === 0).catch(() => {});
    }
    for (const [key, sinceMs] of this.#orphans) {
      if (site.clock.now() - sinceMs >= Math.min(REMOVAL_GRACE_MS, site.settings.drainTimeout)) this.#abandon(key);
    }
  }

  /** Saves the airtime so far, and with `records` when each connected site was last seen. */
  async save(records = false): Promise<void> {
    const { store, clock } = this.core.site;
    for (const link of this.#links.values()) link.countBytes();
    const saving = this.airtime.save();
    const connected = records ? this.all().filter((link) => link.session !== undefined) : [];
    for (const link of connected) link.record.lastSeenAtMs = clock.wall();
    const saveAll = (): void => {
      for (const link of connected) link.save();
    };
    await Promise.all([saving, connected.length > 0 && store.write(saveAll)]);
  }

  stop(): void {
    const why = broken(`the Router of ${this.core.site.settings.site} is stopping`);
    for (const link of this.#links.values()) link.session?.connection.close(why);
    this.save().catch(() => {});
  }

  #interestFor(link: Link): Interest {
    this.#interests ??= {
      of: interestsOf(this.core.site.directory, (key) => this.#links.get(key)?.session?.remoteInterest),
      byLink: new Map(),
    };
    const interest = this.#interests.byLink.get(link) ?? this.#interests.of(link.peer);
    this.#interests.byLink.set(link, interest);
    return interest;
  }

  #sample(link: Link): void {
    const { clock } = this.core.site;
    link.history.add({
      atMs: clock.now(),
      up: link.session !== undefined,
      waiting: link.waiting,
      remoteWaiting: link.record.remote?.waiting ?? 0,
      sentBytes: link.sentBytes.total,
      receivedBytes: link.receivedBytes.total,
    });
  }

  #abandon(key: string): void {
    const { site, sorter } = this.core;
    const detail = `${site.settings.site} no longer links to ${quote(key)}; register it again, then replay`;
    this.#orphans.delete(key);
    failQueue(site, sorter, linkQueue(key), { cause: Cause.BAD_SITE, detail }, () => !this.#links.has(key)).catch(
      () => {
        if (!this.#links.has(key)) this.#orphans.set(key, site.clock.now());
      },
    );
  }

  /** Logs a change, and broadcasts it on this site alone. */
  #announce(link: Link, up: boolean, reason: string): void {
    const { site, sorter, publisher } = this.core;
    const { tier, site: here } = site.directory;
    const { site: peer, tenant } = link.peer;
    link.changedMs = site.clock.now();
    site.log[up ? "info" : "warn"]({ link: link.key }, `the link to ${link.key} is ${up ? "up" : `down: ${reason}`}`);
    const topic = here === "cloud" || peer === "cloud" ? CLOUD_LINK_TOPIC : VESSEL_LINK_TOPIC;
    const at = new Date(site.clock.wall()).toISOString();
    const draft = partsOf(
      create(MessageSchema, {
        source: { site: here, adapter: SYSTEM_ADAPTER },
        broadcast: { topic, [tier]: Area.LOCAL },
        scope: Scope.BROADCAST,
        tenant,
        contentType: "application/json",
        body: Buffer.from(JSON.stringify({ site: peer, tenant: tenant || undefined, up, reason, at })),
      }),
    );
    const record = (): void => {
      const plan = sorter.plan(draft.head);
      if (plan.kind === "queues" && publisher.gate.room(draft, plan) === undefined)
        sorter.sort(publisher.mint(draft), plan);
      link.save();
    };
    site.store.write(record).catch(() => {});
  }
}

export function notRegistered({ site, tenant }: Peer, here: string): string {
  const [name, folder] =
    tenant === "" ? [site, "drex-central/vessels"] : [`the tenant ${tenant}`, "drex-cloud/tenants"];
  return `${name} is not registered at ${here}; add its file to config/${folder}/ there`;
}
