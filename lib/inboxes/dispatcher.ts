import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { FairleadError, invalid } from "../errors.ts";
import { checkShort } from "../message/check.ts";
import { describeQueue, type Queue } from "../routing/queue.ts";
import type { Taken } from "./inbox-store.ts";
import { type ConsumerOptions, Seat } from "./seat.ts";
import { ENDED, type InboxRules, MAX_WAIT_MS, SharedInbox, type Verdict } from "./shared-inbox.ts";

export interface DispatcherOptions extends InboxRules {
  /** From 0 up to 1. Consumer ids come from it, so outside a simulation it must be unpredictable: `secureRandom`. */
  random(): number;
}

/** A message in a consumer's hands. */
export interface Lease {
  readonly item: Taken;
  readonly tag: number;
  readonly redelivered: boolean;
  /** Which try this is, from 1. */
  readonly attempt: number;
}

export interface Consumer {
  readonly id: string;
  /** Waits for at least one message, and gives about 1 MiB at most. Gives none on abort, and throws once closed. */
  next(signal?: AbortSignal): Promise<Lease[]>;
  /** Whatever it still holds goes back. */
  close(): void;
}

export interface FetchOptions {
  limit: number;
  leaseMs: number;
  waitMs: number;
}

const DEFAULT_PREFETCH = 100;
const DEFAULT_LEASE_MS = 30_000;
const MAX_PREFETCH = 10_000;
const MAX_FETCH_WAIT_MS = 60_000;
const MAX_CONSUMERS_PER_INBOX = 10_000;
/** How long a fetch gives a store that holds messages to bring them to hand. */
const STORE_PATIENCE_MS = 1000;

/**
 * Shares each inbox among its consumers: leases, retries, order keys and instances. It does no I/O of its own. An
 * option that is zero or left out takes the default that router.proto states.
 */
export class Dispatcher {
  readonly #inboxes = new Map<Queue, SharedInbox>();
  readonly #consumers = new Map<string, { inbox: SharedInbox; seat: Seat }>();
  #stopped: FairleadError | undefined;

  constructor(private readonly options: DispatcherOptions) {}

  open(queue: Queue, options: Partial<ConsumerOptions> = {}): Consumer {
    const { inbox, seat } = this.#join(queue, options);
    return { id: seat.id, next: (signal) => this.#next(inbox, seat, signal), close: () => inbox.leave(seat, ENDED) };
  }

  /** Takes one batch, whose leases outlive the call. */
  async fetch(
    queue: Queue,
    { limit, leaseMs, waitMs }: Partial<FetchOptions> = {},
    signal?: AbortSignal,
  ): Promise<{ consumerId: string; leases: Lease[] }> {
    const askedMs = within("wait_ms", waitMs, MAX_FETCH_WAIT_MS);
    const { inbox, seat } = this.#join(queue, { prefetch: within("limit", limit, MAX_PREFETCH) || 1, leaseMs });
    try {
      const untaken = this.options.store.depth(queue).depth > inbox.taken;
      const leases = await this.#next(inbox, seat, signal, Math.max(askedMs, untaken ? STORE_PATIENCE_MS : 0));
      seat.detached = leases.length > 0;
      return { consumerId: seat.id, leases };
    } finally {
      if (!seat.detached) inbox.leave(seat, ENDED);
    }
  }

  /** The inbox that a consumer reads; undefined once the consumer has ended. */
  queueOf(consumerId: string): Queue | undefined {
    return this.#consumers.get(consumerId)?.inbox.queue;
  }

  /** Resolves with the tags that the consumer no longer held, once the store has the outcomes of the rest. */
  async settle(consumerId: string, settlements: Verdict[]): Promise<number[]> {
    for (const { outcome, delayMs } of settlements) {
      if (outcome === Outcome.UNSPECIFIED || Outcome[outcome] === undefined)
        throw invalid("settlements.outcome", "give ACK, RETRY, REJECT, EXTEND or RELEASE");
      within("settlements.delay_ms", delayMs, MAX_WAIT_MS);
    }
    const consumer = this.#consumers.get(consumerId);
    return consumer?.inbox.settle(consumer.seat, settlements) ?? settlements.flatMap(({ tags }) => tags);
  }

  /** Consumers that only wait for an instance's messages, or only hold fetched ones, are not counted. */
  load(queue: Queue): { consumers: number; leased: number } {
    const inbox = this.#inboxes.get(queue);
    let consumers = 0;
    for (const seat of inbox?.seats ?? []) if (!seat.detached && !seat.options.instanceOnly) consumers++;
    return { consumers, leased: inbox?.leased ?? 0 };
  }

  /** Ends a queue's consumers with `error`, and closes its reader. */
  closeQueue(queue: Queue, error: Error): void {
    this.#inboxes.get(queue)?.close(error);
  }

  stop(): void {
    this.#stopped = new FairleadError("UNAVAILABLE", "the Router is stopping; try again shortly", {
      reason: "STOPPING",
    });
    for (const inbox of this.#inboxes.values()) inbox.close(this.#stopped);
  }

  #join(queue: Queue, wanted: Partial<ConsumerOptions>): { inbox: SharedInbox; seat: Seat } {
    if (this.#stopped !== undefined) throw this.#stopped;
    const { instance = "", instanceOnly = false } = wanted;
    checkShort("instance", instance);
    if (instanceOnly && instance === "") throw invalid("instance", "missing; instance_only needs an instance's name");
    const seat = new Seat(this.#newId(), {
      prefetch: within("prefetch", wanted.prefetch, MAX_PREFETCH) || DEFAULT_PREFETCH,
      leaseMs: within("lease_ms", wanted.leaseMs, MAX_WAIT_MS) || DEFAULT_LEASE_MS,
      limit: within("limit", wanted.limit, 2 ** 32 - 1),
      instance,
      instanceOnly,
    });
    const inbox =
      this.#inboxes.get(queue) ??
      new SharedInbox(queue, this.options, {
        left: ({ id }) => this.#consumers.delete(id),
        closed: () => this.#inboxes.delete(queue),
      });
    if (inbox.seats.size >= MAX_CONSUMERS_PER_INBOX) {
      throw new FairleadError(
        "RESOURCE_EXHAUSTED",
        `${describeQueue(queue)} has ${MAX_CONSUMERS_PER_INBOX} consumers and unsettled fetches; end or settle some`,
        { reason: "TOO_MANY_CONSUMERS", retryAfterMs: 1000 },
      );
    }
    this.#inboxes.set(queue, inbox);
    this.#consumers.set(seat.id, { inbox, seat });
    inbox.join(seat);
    return { inbox, seat };
  }

  async #next(inbox: SharedInbox, seat: Seat, signal?: AbortSignal, waitMs?: number): Promise<Lease[]> {
    let over = signal?.aborted ?? false;
    const giveUp = (): void => {
      over = true;
      inbox.stopWaiting(seat);
    };
    const cancel = waitMs === undefined ? undefined : this.options.clock.after(waitMs, giveUp);
    signal?.addEventListener("abort", giveUp);
    try {
      while (!over && seat.ended === undefined) {
        await new Promise<void>((wake) => inbox.wait(seat, wake));
        const batch = seat.takeBatch();
        // A failed mark ends the seat, with a better error than its own.
        if (batch.length > 0 && seat.ended === undefined) await inbox.markTaken().catch(() => {});
        const leases = seat.stillLeased(batch);
        if (leases.length === 0) continue;
        if (!signal?.aborted) return leases;
        await inbox.settle(seat, [{ tags: leases.map(({ tag }) => tag), outcome: Outcome.RELEASE }]);
      }
      if (seat.ended === undefined || signal?.aborted) return [];
      throw seat.ended;
    } finally {
      cancel?.();
      signal?.removeEventListener("abort", giveUp);
    }
  }

  #newId(): string {
    const word = (): string => Math.floor(this.options.random() * 2 ** 32).toString(16);
    return Array.from({ length: 4 }, () => word().padStart(8, "0")).join("");
  }
}

function within(field: string, value: number | undefined, most: number): number {
  if (value === undefined || (Number.isInteger(value) && value >= 0 && value <= most)) return value ?? 0;
  throw invalid(field, `${value} is not a whole number from 0 to ${most}`);
}
