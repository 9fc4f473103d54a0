import { FairleadError } from "../../../lib/errors.ts";
import { type Draft, priorityRank, Rank } from "../../../lib/message/parcel.ts";
import { DELAYS, describeQueue } from "../../../lib/routing/queue.ts";
import { formatBytes } from "../../../lib/units.ts";
import type { Site } from "../site.ts";
import { sizeOf } from "../store/record.ts";
import { limitBytes } from "./room.ts";
import type { Destination, Plan, Sorter } from "./sorter.ts";
import { TokenBucket } from "./token-bucket.ts";

const RETRY_AFTER_MS = 1000;
const PRIORITY_NAMES: Record<Rank, string> = {
  1: "notices",
  2: "high priority",
  3: "normal priority",
  4: "low priority",
};

/** What a sender hands over, or the ledger hands back. */
type Candidate = Pick<Draft, "head" | "body">;

/** Refuses a publish that there is no room for just now. A plan of undefined is a message held for its delay. */
export class Gate {
  readonly #buckets = new Map<string, TokenBucket>();

  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
  ) {}

  /**
   * Judges the messages of one batch in turn. After one is refused so are those behind it in its order, even
   * smaller ones, so that the sender can try again and keep the order.
   */
  forBatch(): (draft: Candidate, plan: Plan | undefined) => FairleadError | undefined {
    let blocked: Map<string, FairleadError> | undefined;
    return (draft, plan) => {
      const refusal = blocked?.get(orderOf(draft)) ?? this.room(draft, plan) ?? this.#rate(draft);
      if (refusal === undefined) return undefined;
      blocked ??= new Map();
      blocked.set(orderOf(draft), refusal);
      return refusal;
    };
  }

  room(draft: Candidate, plan: Plan | undefined): FairleadError | undefined {
    if (plan?.kind === "drop") return undefined;
    const { store, settings } = this.site;
    const to = this.#decisive(draft, plan);
    const rank = priorityRank(draft.head.message);
    const capacity = this.sorter.capacityBytes;
    const noRoom = store.usedBytes + sizeOf(draft) > limitBytes(rank, capacity);
    const atDepth = to !== undefined && !to.inbox && this.sorter.atDepth(to);
    if (!noRoom && !atDepth && !(to !== undefined && this.sorter.overShare(to))) return undefined;
    if (to !== undefined && this.sorter.replaceable(draft, to).some((old) => old.size >= sizeOf(draft)))
      return undefined;
    if (atDepth) {
      const problem = `${describeQueue(to.queue)} is full at ${to.maxDepth} messages; wait for it to drain, or raise --max-depth`;
      return exhausted(problem, "QUEUE_FULL", RETRY_AFTER_MS);
    }
    const [bound, mend] =
      capacity < settings.quota ? ["its disk allows", "free disk space"] : ["its quota is", "raise --quota"];
    const what = noRoom || to === undefined ? PRIORITY_NAMES[rank] : `more in ${describeQueue(to.queue)}`;
    const hint = rank === Rank.LOW && noRoom ? ", send at a higher priority" : "";
    return exhausted(
      `the store has no room for ${what}: it holds ${formatBytes(store.usedBytes)} and ${bound} ${formatBytes(capacity)}; wait for it to drain${hint}, or ${mend}`,
      "STORE_FULL",
      RETRY_AFTER_MS,
      // A field is named only where a message with another value in it might fit.
      !noRoom ? "target" : rank === Rank.LOW ? "priority" : undefined,
    );
  }

  /** The one queue whose being full refuses the call. A broadcast ashore has none: each copy fails by itself. */
  #decisive({ head }: Candidate, plan: Plan | undefined): Destination | undefined {
    if (plan === undefined) return this.sorter.destination(DELAYS, head);
    if (plan.kind !== "queues") return undefined;
    if (head.message.broadcast === undefined) return plan.to[0];
    return this.site.directory.tier === "vessel" ? plan.to.find((to) => !to.inbox) : undefined;
  }

  #rate({ head }: Candidate): FairleadError | undefined {
    const { directory, clock } = this.site;
    const adapter = head.message.source?.adapter ?? "";
    const limits = directory.adapters.get(adapter)?.limits;
    if (!limits?.messagesPerSecond) return undefined;
    const burst = limits.burst || Math.max(1, limits.messagesPerSecond);
    let bucket = this.#buckets.get(adapter);
    if (bucket?.perSecond !== limits.messagesPerSecond || bucket.burst !== burst) {
      for (const name of this.#buckets.keys()) if (!directory.adapters.has(name)) this.#buckets.delete(name);
      bucket = new TokenBucket(limits.messagesPerSecond, burst, clock.now());
      this.#buckets.set(adapter, bucket);
    }
    const waitMs = bucket.take(clock.now());
    if (waitMs === 0) return undefined;
    const problem = `${adapter} may send ${limits.messagesPerSecond} messages a second; slow down, or raise Limits.MessagesPerSecond in its file`;
    return exhausted(problem, "RATE_LIMITED", waitMs);
  }
}

function orderOf({ head: { message } }: Candidate): string {
  const { source, target, tenant } = message;
  return JSON.stringify([source?.adapter, target?.site, target?.adapter, tenant, priorityRank(message)]);
}

function exhausted(message: string, reason: string, retryAfterMs: number, field?: string): FairleadError {
  return new FairleadError("RESOURCE_EXHAUSTED", message, { reason, retryAfterMs, field });
}
