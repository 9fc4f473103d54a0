import type { Place } from "../gen/fairlead/v1/failure_pb.ts";
import { DELAYS, describeQueue, queueOf } from "../lib/routing/queue.ts";

/** One of a site's queues, in words. */
export function describePlace(place: Place | undefined): string {
  const queue = place?.delayed ? DELAYS : place && queueOf(place);
  return queue === undefined ? "no queue" : describeQueue(queue);
}
