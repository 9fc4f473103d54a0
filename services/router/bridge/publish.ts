import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import type { Outcome, Outgoing } from "../../../lib/amqp/publisher.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import type { Bridge } from "./bridge.ts";

/** What became of a message: it is in its queue, it must be published again, or it has failed. */
export type Fate = "stored" | "again" | Fault;

/** Publishes each message to the queue that its routing key names. A fault among `forms` is passed through. */
export async function publishAll(
  { brokers, topology, refusedBefore }: Bridge,
  forms: readonly (Outgoing | Fault)[],
): Promise<Fate[]> {
  const batch = forms.filter((form) => "routingKey" in form);
  const outcomes = await brokers.publisher.publish(batch);
  const refusing = new Set(
    batch.flatMap(({ routingKey }, index) => (outcomes[index]?.kind === "refused" ? routingKey : [])),
  );
  const full = new Set<string>();
  for (const name of new Set(batch.map(({ routingKey }) => routingKey))) {
    if (!refusing.has(name)) refusedBefore.delete(name);
    // A queue that is going down or electing a leader refuses messages too, but not twice while it can be counted.
    else if ((await topology.count(name).catch(() => undefined)) === undefined) refusedBefore.delete(name);
    else if (refusedBefore.has(name)) full.add(name);
    else refusedBefore.add(name);
  }
  let next = 0;
  return forms.map((form) =>
    "routingKey" in form ? fateOf(outcomes[next++] as Outcome, form.routingKey, full.has(form.routingKey)) : form,
  );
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
