import { createHash, randomBytes } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import { type Failure, FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress, peerOf } from "../../lib/address.ts";
import { Alarm, type Clock, systemClock } from "../../lib/clock.ts";
import { FairleadError, quote } from "../../lib/errors.ts";
import { Dispatcher } from "../../lib/inboxes/dispatcher.ts";
import type { Fault } from "../../lib/inboxes/inbox-store.ts";
import { MemoryInboxes } from "../../lib/inboxes/memory-inboxes.ts";
import { checkSizes } from "../../lib/message/check.ts";
import { Head, HeadCache } from "../../lib/message/head.ts";
import {
  type Draft,
  idOf,
  isExpired,
  messageOfParcel,
  type Parcel,
  priorityRank,
  siteTag,
} from "../../lib/message/parcel.ts";
import { secureRandom } from "../../lib/random.ts";
import type { Directory } from "../../lib/routing/directory.ts";
import { noticeFor } from "../../lib/routing/notice.ts";
import { describeQueue, inboxOf, inboxQueue, linkOf, type Queue } from "../../lib/routing/queue.ts";
import { route } from "../../lib/routing/route.ts";
import { stampPublished } from "../../lib/routing/stamp.ts";
import { readSettings } from "../../lib/settings.ts";
import { openSession, readBatch } from "./local.ts";
import type { Connection, Receipt } from "./transport.ts";

export interface MeshAround {
  readonly sites: ReadonlyMap<string, MemorySite>;
  readonly tenant: string;
  readonly retryBackoffMs: number;
  record(failure: Failure): void;
}

const MAX_KEYS = 100_000;
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Its timers never keep a process alive, so a mesh needs no closing. */
const clock: Clock = {
  ...systemClock,
  after(ms, action) {
    const timer = setTimeout(action, Math.min(Math.max(0, Math.ceil(ms)), LONGEST_TIMER_MS)).unref();
    return () => clearTimeout(timer);
  },
};

/** One site of a MemoryMesh: a Router with default settings, and no disk or socket. */
export class MemorySite {
  /** Its link to the tier above is down. */
  cut = false;
  readonly #settings = readSettings({ root: ".", site: "central" });
  readonly #inboxes = new MemoryInboxes(clock, (_queue, parcel, fault) => this.#fail(parcel, fault));
  readonly #outboxes = new Map<Queue, Parcel[]>();
  readonly #dispatcher: Dispatcher;
  readonly #expiry = new Alarm(clock, () => this.#expire());
  readonly #keys = new Map<string, { digest: string; id: string }>();
  readonly #heads = new HeadCache();
  readonly #origin: string;
  #serial = 0;

  constructor(
    private readonly directory: Directory,
    private readonly mesh: MeshAround,
  ) {
    this.#origin = siteTag(directory.site) + randomBytes(6).toString("hex");
    this.#dispatcher = new Dispatcher({
      store: this.#inboxes,
      clock,
      random: secureRandom,
      retryBackoffMs: mesh.retryBackoffMs,
      maxAttempts: (queue) =>
        directory.adapters.get(inboxOf(queue)?.adapter ?? "")?.limits?.maxAttempts || this.#settings.maxAttempts,
      onError(error) {
        throw error;
      },
    });
  }

  connect(adapter: string): Connection {
    return {
      publish: async (request) =>
        readBatch(request, this.#heads).drafts.map((draft) => {
          try {
            return this.#publish(adapter, draft);
          } catch (error) {
            if (error instanceof FairleadError) return error;
            throw error;
          }
        }),
      receive: async (options, signal) => {
        const queue = inboxQueue(options.inbox, adapter);
        if (this.directory.inboxes.has(queue))
          return openSession({ dispatcher: this.#dispatcher, clock }, queue, options, signal);
        const problem = `${this.directory.site} has no ${options.inbox} inbox for ${quote(adapter)}; give it one in the MemoryMesh`;
        throw new FairleadError("FAILED_PRECONDITION", problem, { reason: "NO_INBOX" });
      },
      async close() {},
    };
  }

  /** Sends what waits for links that are up. */
  forward(): void {
    for (const [queue, parcels] of this.#outboxes) {
      const peer = this.mesh.sites.get(peerOf(linkOf(queue) ?? "").site) as MemorySite;
      if ((peer.directory.site === this.directory.upper ? this : peer).cut) continue;
      this.#outboxes.delete(queue);
      parcels.sort((a, b) => priorityRank(a.head.message) - priorityRank(b.head.message));
      // Only the cloud knows tenants.
      const tenant = peer.directory.tier === "cloud" ? this.mesh.tenant : "";
      for (const parcel of parcels) peer.#route({ ...parcel, head: Head.of({ ...parcel.head.message, tenant }) });
    }
  }

  #publish(adapter: string, draft: Draft): Receipt {
    checkSizes(draft, this.#settings);
    const message = stampPublished(draft.head.message, adapter, this.directory, this.#settings);
    if (message.idempotencyKey === "")
      return { id: this.#accept({ ...draft, head: Head.of(message) }), duplicate: false };
    const key = `${adapter}/${message.idempotencyKey}`;
    const { traceparent, tracestate, ...headers } = message.headers;
    const digest = createHash("sha256")
      .update(Head.of({ ...message, headers }).bytes)
      .update(draft.body)
      .digest("hex");
    const known = this.#keys.get(key);
    if (known?.digest === digest) return { id: known.id, duplicate: true };
    if (known !== undefined) {
      const problem = `idempotency_key: ${quote(message.idempotencyKey)} was used for other content; use a new key`;
      throw new FairleadError("ALREADY_EXISTS", problem, { field: "idempotency_key", reason: "KEY_REUSED" });
    }
    const id = this.#accept({ ...draft, head: Head.of(message) });
    if (this.#keys.size >= MAX_KEYS) this.#keys.delete(this.#keys.keys().next().value as string);
    this.#keys.set(key, { digest, id });
    return { id, duplicate: false };
  }

  #accept({ head, body, ttlMs, delayMs }: Draft): string {
    const deadlineMs = ttlMs === undefined ? undefined : clock.now() + ttlMs;
    const parcel = { origin: this.#origin, serial: ++this.#serial, head, body, deadlineMs };
    const dueMs = clock.now() + Math.min(delayMs, ttlMs ?? delayMs);
    const routeWhenDue = (): void => {
      if (clock.now() < dueMs) clock.after(dueMs - clock.now(), routeWhenDue);
      else this.#route(parcel);
    };
    routeWhenDue();
    return idOf(parcel);
  }

  #route(parcel: Parcel): void {
    const load = (queue: Queue) => ({ ...this.#dispatcher.load(queue), depth: this.#inboxes.depth(queue).depth });
    const routing = route(parcel.head.message, this.directory, load);
    if (routing.kind === "fail") this.#fail(parcel, routing);
    else if (isExpired(parcel, clock.now())) this.#fail(parcel, { cause: Cause.EXPIRED, detail: "its TTL ran out" });
    else if (routing.kind === "queues") for (const queue of routing.queues) this.#put(queue, parcel);
  }

  #put(queue: Queue, parcel: Parcel): void {
    const outbox = linkOf(queue) === undefined ? undefined : (this.#outboxes.get(queue) ?? []);
    if ((outbox?.length ?? this.#inboxes.depth(queue).depth) >= this.#settings.maxDepth) {
      this.#fail(parcel, { cause: Cause.OVERFLOW, detail: `${describeQueue(queue)} is full` });
      return;
    }
    this.#expiry.setBy(parcel.deadlineMs ?? Number.POSITIVE_INFINITY);
    if (outbox === undefined) {
      void this.#inboxes.put(queue, [parcel]);
      return;
    }
    const key = replaceKeyOf(parcel);
    const kept = key === undefined ? outbox : outbox.filter((waiting) => replaceKeyOf(waiting) !== key);
    kept.push(parcel);
    this.#outboxes.set(queue, kept);
    this.forward();
  }

  #expire(): void {
    const nowMs = clock.now();
    const faultIn = (queue: Queue, parcel: Parcel): Fault | undefined => {
      if (isExpired(parcel, nowMs))
        return { cause: Cause.EXPIRED, detail: `its TTL ran out in ${describeQueue(queue)}` };
      this.#expiry.setBy(parcel.deadlineMs ?? Number.POSITIVE_INFINITY);
      return undefined;
    };
    for (const queue of this.directory.inboxes) this.#inboxes.sweep(queue, (parcel) => faultIn(queue, parcel));
    for (const [queue, parcels] of [...this.#outboxes]) {
      const judged = parcels.map((parcel) => ({ parcel, fault: faultIn(queue, parcel) }));
      this.#outboxes.set(
        queue,
        judged.flatMap(({ parcel, fault }) => (fault === undefined ? [parcel] : [])),
      );
      for (const { parcel, fault } of judged) if (fault !== undefined) this.#fail(parcel, fault);
    }
  }

  #fail(parcel: Parcel, { cause, detail }: Fault): void {
    const message = messageOfParcel(parcel, clock.now());
    const failure = create(FailureSchema, { message, cause, detail, site: this.directory.site });
    this.mesh.record(failure);
    const notice = noticeFor(failure);
    if (notice !== undefined) this.#accept({ head: Head.of(notice), body: notice.body, ttlMs: undefined, delayMs: 0 });
  }
}

function replaceKeyOf({ head }: Parcel): string | undefined {
  const { replaceKey, source, target, broadcast } = head.message;
  if (replaceKey === "") return undefined;
  return JSON.stringify([formatAddress(source), broadcast?.topic ?? formatAddress(target), replaceKey]);
}
