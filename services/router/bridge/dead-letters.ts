import type { ConsumeMessage } from "amqplib";
import { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { DEAD_QUEUE, inboxOfName, PORTAL_QUEUE, UNROUTED_QUEUE } from "../../../lib/amqp/names.ts";
import { sleep } from "../../../lib/clock.ts";
import { quote } from "../../../lib/errors.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { describeQueue, FAILURES } from "../../../lib/routing/queue.ts";
import type { Bridge, Failing } from "./bridge.ts";
import { drain } from "./drain.ts";
import { failingPublish } from "./portal.ts";

/** While Feedback is down, further dead letters wait in RabbitMQ once this many failures wait in the store. */
const MAX_WAITING_FAILURES = 10_000;

/** Reads a dead letter from a queue that is neither an inbox nor the portal, if it knows that queue. */
export type OtherLetters = (letter: ConsumeMessage, from: string) => Omit<Failing, "fault"> | undefined;

/** Moves what RabbitMQ has expired or pushed out, and what AMQP consumers have rejected, to the site's failures. */
export function runDeadLetters(bridge: Bridge, others?: OtherLetters): Promise<void> {
  return drain(DEAD_QUEUE, bridge, async (batch, acknowledge, ended) => {
    while (bridge.site.store.depth(FAILURES) > MAX_WAITING_FAILURES) {
      await sleep(250, ended);
      if (ended.aborted) return;
    }
    const failings = batch.map((letter) => failingOf(bridge, letter, others));
    await bridge.fail(failings);
    acknowledge(batch);
    await Promise.all(failings.map(({ parcel, queue }) => queue && bridge.attempts.forget(queue, [parcel])));
  });
}

function failingOf(bridge: Bridge, letter: ConsumeMessage, others: OtherLetters | undefined): Failing {
  // The newest entry is first, and is RabbitMQ's own whatever the sender wrote.
  const death = letter.properties.headers?.["x-death"]?.[0];
  const from = String(death?.queue ?? "");
  const reason = String(death?.reason ?? "");
  const inbox = inboxOfName(from);
  const known =
    inbox === undefined ? others?.(letter, from) : { parcel: bridge.deliveries.parcelOf(letter), queue: inbox };
  if (known?.queue === undefined) {
    const where =
      from === PORTAL_QUEUE || from === UNROUTED_QUEUE
        ? "the portal, waiting for the Router"
        : `the queue ${quote(from)}`;
    return failingPublish(bridge, bridge.deliveries.draftOf(letter), faultOf(reason, where));
  }
  const { attempts } = bridge.attempts.get(known.queue, known.parcel);
  return { ...known, fault: { ...faultOf(reason, describeQueue(known.queue)), attempts } };
}

function faultOf(reason: string, where: string): Fault {
  switch (reason) {
    case "expired":
      return { cause: Cause.EXPIRED, detail: `its TTL ran out in ${where}` };
    case "rejected":
      return { cause: Cause.REJECTED, detail: `an AMQP consumer of ${where} rejected it` };
    case "delivery_limit":
      return { cause: Cause.REJECTED, detail: `it used up the deliveries that RabbitMQ's policy allows in ${where}` };
    case "maxlen":
      return { cause: Cause.OVERFLOW, detail: `RabbitMQ's max-length pushed it out of ${where}` };
    default:
      return { cause: Cause.OTHER, detail: `RabbitMQ gave it up in ${where}, for the reason ${quote(reason)}` };
  }
}
