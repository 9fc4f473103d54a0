import type { MessageInitShape } from "@bufbuild/protobuf";
import type { FindMessagesResponseSchema, WaitingMessageSchema } from "../../../gen/fairlead/v1/router_pb.ts";
import { NO_BYTES } from "../../../lib/bytes.ts";
import { sleep } from "../../../lib/clock.ts";
import { invalid } from "../../../lib/errors.ts";
import type { Call } from "../../../lib/grpc/handlers.ts";
import { messageOfParcel, parseId } from "../../../lib/message/parcel.ts";
import { describeQueue, inboxOf, placeOf } from "../../../lib/routing/queue.ts";
import { seesTenant } from "../../../lib/security/caller.ts";
import { formatDuration, MIB } from "../../../lib/units.ts";
import type { Router } from "../router.ts";
import type { Lane } from "../store/lanes.ts";
import type { Entry } from "../store/record.ts";
import { waitOf } from "./waits.ts";

type Waiting = MessageInitShape<typeof WaitingMessageSchema>;

const MAX_FOUND = 100;
const SEARCH_MS = 7000;

/** Reads the queues through, a share at a time. An index would cost every message for the sake of a rare search. */
export async function findMessages(
  router: Router,
  id: string,
  { caller, signal }: Call,
): Promise<MessageInitShape<typeof FindMessagesResponseSchema>> {
  if (id === "") throw invalid("id", "missing; give a message's id, message_id or correlation_id");
  const { store, clock, backend } = router;
  const own = parseId(id);
  const matches = ({ origin, serial, head: { message } }: Entry): boolean =>
    ((serial === own?.serial && origin === own.origin) || message.messageId === id || message.correlationId === id) &&
    seesTenant(caller, message.tenant);
  const lanes = [...store.lanes.queues()].flatMap((queue) => store.lanes.of(queue)).sort((a, b) => a.depth - b.depth);
  const untilMs = clock.now() + SEARCH_MS;
  const messages: Waiting[] = [];
  for (const lane of lanes) {
    for (let after = 0; after < lane.last && lane.depth > 0; await sleep(0, signal, clock)) {
      signal.throwIfAborted();
      if (clock.now() > untilMs) {
        const rest = caller.tenant === "" ? `${describeQueue(lane.queue)} and any longer queue` : "the longest queues";
        return { messages, unsearched: `${rest}: the search stops after ${formatDuration(SEARCH_MS)}` };
      }
      const entries = store.entries.read(lane, after, 4000, 4 * MIB);
      after = entries.at(-1)?.position ?? lane.last;
      for (const entry of entries.filter(matches)) {
        if (messages.push(waitingOf(router, lane, entry)) === MAX_FOUND) return { messages };
      }
    }
  }
  const inBroker = backend.mode === "cluster" ? "the queues" : "the inboxes";
  return {
    messages,
    unsearched: backend.mode === "embedded" ? "" : `${inBroker} in RabbitMQ, which cannot be searched`,
  };
}

function waitingOf(router: Router, lane: Lane, entry: Entry): Waiting {
  const nowMs = router.clock.now();
  const leftMs = (entry.notes?.notBeforeMs ?? 0) - nowMs;
  const inbox = inboxOf(lane.queue) !== undefined;
  let reason = waitOf(router, lane.queue, lane.rank);
  if (inbox && router.backend.mode !== "embedded") reason = "it waits for RabbitMQ";
  else if (leftMs > 0)
    reason = `it is held for ${formatDuration(leftMs)} more, ${inbox ? "after a failed try" : "for its delay"}`;
  return {
    message: messageOfParcel(entry, nowMs, NO_BYTES),
    bodyBytes: entry.body.length,
    place: placeOf(lane.queue),
    reason,
    ageMs: BigInt(Math.max(0, Math.round(nowMs - entry.enteredMs))),
  };
}
