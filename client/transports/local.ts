import type { Clock } from "../../lib/clock.ts";
import type { Dispatcher } from "../../lib/inboxes/dispatcher.ts";
import { type MessageParts, splitMessage } from "../../lib/message/encoding.ts";
import type { HeadCache } from "../../lib/message/head.ts";
import { idOf, type Parcel, remainingMs } from "../../lib/message/parcel.ts";
import { BYTES, FieldReader } from "../../lib/message/wire.ts";
import type { Queue } from "../../lib/routing/queue.ts";
import type { ReceiveOptions, Session } from "./transport.ts";

// For the transports that do a Router's part themselves.

/** Splits an encoded PublishBatchRequest. */
export function readBatch(request: Buffer, heads: HeadCache): { drafts: MessageParts[]; key: string } {
  const drafts: MessageParts[] = [];
  let key = "";
  for (const field = new FieldReader(request); field.next(); ) {
    if (field.is(1, BYTES)) drafts.push(splitMessage(request, field.end - field.value, field.end, heads));
    else if (field.is(2, BYTES)) key = field.text();
  }
  return { drafts, key };
}

/** A consumer of a Dispatcher in this process. */
export function openSession(
  { dispatcher, clock }: { dispatcher: Dispatcher; clock: Clock },
  queue: Queue,
  options: ReceiveOptions,
  signal: AbortSignal,
  describe = (parcel: Parcel, nowMs: number) => ({ id: idOf(parcel), ttlMs: remainingMs(parcel, nowMs) }),
): Session {
  const consumer = dispatcher.open(queue, options);
  if (signal.aborted) consumer.close();
  signal.addEventListener("abort", () => consumer.close());
  return {
    async next() {
      const leases = await consumer.next();
      const nowMs = clock.now();
      return leases.map(({ item, tag, redelivered, attempt }) => {
        // A copy, since a handler may change its body and the message may come again.
        const body = Buffer.from(item.body.subarray());
        const parts = { ...describe(item, nowMs), head: item.head, body, delayMs: 0 };
        return { parts, tag, redelivered, attempt };
      });
    },
    settle: (verdicts) => dispatcher.settle(consumer.id, verdicts),
  };
}
