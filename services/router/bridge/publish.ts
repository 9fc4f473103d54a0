import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Outcome, Outgoing } from "../../../lib/amqp/publisher.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import type { Bridge } from "./bridge.ts";

const ELECTION_MS = 5000;

/** What became of a message: it is in its queue, it must be published again, or it has failed. */
export type Fate = "stored" | "again" | Fault;

/** Publishes each message to the queue that its routing key names. A fault among `forms` is passed through. */
export async function publishAll(bridge: Bridge, forms: readonly (Outgoing | Fault)[]): Promise<Fate[]> {
  const batch = forms.filter((form) => "routingKey" in form);
  const outcomes = await bridge.brokers.publisher.publish(batch);
  const full = await fullQueues(bridge, batch, outcomes);
  let next = 0;
  return forms.map((form) =>
    "routingKey" in form ? fateOf(outcomes[next++] as Outcome, form.routingKey, full.has(form.routingKey)) : form,
  );
}

/**
 * A queue that is going down or has lost its leader refuses messages as a full one does. Only one that holds
 * messages, and still refuses a moment later, is full.
 */
async function fullQueues(bridge: Bridge, batch: Outgoing[], outcomes: Outcome[]): Promise<Set<string>> {
  const { brokers, topology, refusingSinceMs, replicated, site } = bridge;
  const refusing = new Set(
    batch.filter((_, index) => outcomes[index]?.kind === "refused").map((each) => each.routingKey),
  );
  const full = new Set<string>();
  if (refusingSinceMs.size > 0) {
    for (const { routingKey } of batch) if (!refusing.has(routingKey)) refusingSinceMs.delete(routingKey);
  }
  for (const name of refusing) {
    const sinceMs = refusingSinceMs.get(name);
    const count = await topology.count(name).catch(() => undefined);
    if (count === undefined || (replicated && count.ready === 0)) refusingSinceMs.delete(name);
    else if (sinceMs === undefined) refusingSinceMs.set(name, site.clock.now());
    else if (!replicated || site.clock.now() - sinceMs >= ELECTION_MS) full.add(name);
  }
  // A channel that first used a quorum queue while its leader was dead is refused by it for good.
  if (replicated && refusing.size > full.size) await brokers.publisher.renew();
  return full;
}

function fateOf(outcome: Outcome, name: string, isFull: boolean): Fate {
  switch (outcome.kind) {
    case "stored":
      return "stored";
    case "returned":
      return "again";
    case "refused":
      return isFull
        ? { cause: Cause.OVERFLOW, detail: `${name} is at RabbitMQ's max-length; drain it, or raise that, then replay` }
        : "again";
    default:
      return {
        cause: outcome.kind === "too-large" ? Cause.OVERFLOW : Cause.OTHER,
        detail: `it cannot be published to ${name}: ${outcome.detail}`,
      };
  }
}
