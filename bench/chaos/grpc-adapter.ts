import { randomUUID } from "node:crypto";
import { FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Inbox, type Message } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome, RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { FairleadError, messageOf } from "../../lib/errors.ts";
import { isOutage, Upstream } from "../../lib/grpc/client.ts";
import { APP, type Machine } from "./fleet.ts";
import type { Mail } from "./mail.ts";

export interface Pace {
  /** Messages in each batch; five batches are sent a second. */
  batch: number;
  /** Aborts when no more is to be sent. */
  sending: AbortSignal;
  /** Aborts when the run is over. */
  running: AbortSignal;
}

export const BATCH_EVERY_MS = 200;

/** One machine's adapter and operator: sends, consumes all three inboxes, and empties the ledger into the book. */
export async function runGrpcAdapter(machine: Machine, mail: Mail, { batch, sending, running }: Pace): Promise<void> {
  const { site, label } = machine;
  const { book } = mail;
  const router = new Upstream(RouterService, "router", site.address());
  const feedback = new Upstream(FeedbackService, "feedback", site.address("feedback"));
  const options = { signal: running };

  /** Repeats a step until it succeeds. Only an outage or a full queue is an excuse. */
  async function insist(what: string, step: () => Promise<unknown>): Promise<void> {
    for (let complained = false; !running.aborted; await sleep(200, running)) {
      try {
        return void (await step());
      } catch (error) {
        const excused = isOutage(error) || (error instanceof FairleadError && error.code === "RESOURCE_EXHAUSTED");
        if (excused || complained || running.aborted) continue;
        complained = true;
        book.complain(`${what} at ${label} failed: ${messageOf(error)}`);
      }
    }
  }

  async function send(): Promise<void> {
    for (; !sending.aborted; await sleep(BATCH_EVERY_MS, sending)) {
      const letters = Array.from({ length: batch }, () => mail.write(machine, APP));
      // A cluster's machine forgets its idempotency keys with its disk, so there a retry may get a second id.
      const named = letters.map(({ serial, message }) =>
        machine.mode === "cluster" ? { ...message, messageId: `m${serial}` } : message,
      );
      const request = { messages: named as (typeof letters)[number]["message"][], idempotencyKey: randomUUID() };
      await insist("a publish", async () => {
        const { results } = await router.call.publishBatch(request, options);
        for (const [index, { serial }] of letters.entries()) {
          const { id, refusal } = results[index] ?? {};
          book.answered(serial, refusal === undefined ? named[index]?.messageId || id : undefined);
        }
      });
    }
  }

  async function consume(inbox: Inbox): Promise<void> {
    for await (const { consumerId, deliveries } of router.call.receive({ adapter: APP, inbox }, options)) {
      if (deliveries.length === 0) continue;
      const read = deliveries.map(({ tag, message }) => ({ tag, serial: mail.read(message as Message, site.name) }));
      const settlements = read.map(({ tag, serial }) => ({
        tags: [tag],
        outcome: serial === "reject" ? Outcome.REJECT : Outcome.ACK,
      }));
      const { unknownTags } = await router.call.settle({ consumerId, settlements }, options);
      for (const { tag, serial } of read) {
        if (typeof serial === "number" && !unknownTags.includes(tag)) book.acknowledged(serial, site.name);
      }
    }
  }

  async function emptyLedger(): Promise<void> {
    const { entries } = await feedback.call.listFailures({ pageSize: 1000 }, options);
    const failures = entries.flatMap(({ failure }) => failure ?? []);
    for (const { id, message } of failures) book.failed(message?.messageId || (message?.id ?? ""), id);
    if (failures.length > 0)
      await feedback.call.purgeFailures({ filter: { ids: failures.map(({ id }) => id) } }, options);
    await sleep(1000, running);
  }

  async function always(what: string, step: () => Promise<void>): Promise<void> {
    while (!running.aborted) await insist(what, step);
  }

  const consumers = [Inbox.DIRECT, Inbox.BROADCAST, Inbox.FEEDBACK].map((inbox) =>
    always("a consumer", () => consume(inbox)),
  );
  await Promise.all([send(), always("reading the ledger", emptyLedger), ...consumers]);
  router.close();
  feedback.close();
}
