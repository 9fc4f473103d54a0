import { create } from "@bufbuild/protobuf";
import type { ConsumeMessage } from "amqplib";
import { AddressSchema, Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { Header, PORTAL_QUEUE, UNROUTED_QUEUE } from "../../../lib/amqp/names.ts";
import { sleep } from "../../../lib/clock.ts";
import { FairleadError } from "../../../lib/errors.ts";
import type { Fault } from "../../../lib/inboxes/inbox-store.ts";
import { Head, perHead } from "../../../lib/message/head.ts";
import { type Draft, Rank } from "../../../lib/message/parcel.ts";
import { limitBytes } from "../intake/room.ts";
import type { ReadDraft } from "./amqp-form.ts";
import type { Bridge, Failing } from "./bridge.ts";
import { drain } from "./drain.ts";

const RETRY_MS = 500;

const REFUSALS: Record<string, Cause> = {
  UNREGISTERED: Cause.BAD_APP,
  TOO_LARGE: Cause.OVERFLOW,
  QUEUE_FULL: Cause.OVERFLOW,
  STORE_FULL: Cause.OVERFLOW,
  RATE_LIMITED: Cause.OVERFLOW,
};

interface Publish {
  delivery: ConsumeMessage;
  draft: ReadDraft;
}

/** A publish's head with the mark that says whether RabbitMQ has delivered it before. Its sender has no say in that. */
const marked = [false, true].map((possibleRepeat) =>
  perHead((head) =>
    head.message.possibleRepeat === possibleRepeat ? head : Head.of({ ...head.message, possibleRepeat }),
  ),
);

/** Takes what AMQP adapters publish. Each is acknowledged once it is safe in its next queue, or among the failures. */
export async function runPortal(bridge: Bridge): Promise<void> {
  await Promise.all([PORTAL_QUEUE, UNROUTED_QUEUE].map((queue) => takePublishes(bridge, queue)));
}

function takePublishes(bridge: Bridge, queue: string): Promise<void> {
  return drain(queue, bridge, async (batch, acknowledge, ended) => {
    let waiting = batch.map((delivery) => ({ delivery, draft: readPublish(bridge, delivery) }));
    do {
      const later = new Set(await accept(bridge, waiting));
      acknowledge(waiting.filter((each) => !later.has(each)).map(({ delivery }) => delivery));
      waiting = [...later];
      if (waiting.length > 0) await sleep(RETRY_MS, ended);
    } while (waiting.length > 0 && !ended.aborted);
  });
}

function readPublish({ deliveries }: Bridge, delivery: ConsumeMessage): ReadDraft {
  const draft = deliveries.draftOf(delivery);
  const head = (marked[Number(delivery.fields.redelivered)] as (head: Head) => Head)(draft.head);
  const isAnonymous = head.message.broadcast !== undefined && !head.message.source?.site;
  const unnamed = isAnonymous ? `${Header.sourceType}: missing; a broadcast must name its source site` : "";
  return { ...draft, head, problem: draft.problem || unnamed };
}

/**
 * Returns the publishes that must wait, which are those that a full store has no room for. The portal is one queue
 * for every adapter, so a publish that is refused for any narrower reason fails instead, and holds nobody up.
 */
async function accept(bridge: Bridge, publishes: Publish[]): Promise<Publish[]> {
  const { publisher, sorter, site } = bridge.core;
  const readable = publishes.filter(({ draft }) => draft.problem === "");
  const outcomes = await publisher.publish(
    readable.map(({ draft }) => draft),
    "portal",
  );
  const refusals = new Map<Publish, FairleadError>();
  for (const [index, outcome] of outcomes.entries())
    if (outcome instanceof FairleadError) refusals.set(readable[index] as Publish, outcome);
  const later: Publish[] = [];
  const failings: Failing[] = [];
  const roomBytes = limitBytes(Rank.NORMAL, sorter.capacityBytes);
  let usedBytes = site.store.usedBytes;
  for (const publish of publishes) {
    const { draft } = publish;
    const refusal = refusals.get(publish);
    if (refusal === undefined && draft.problem === "") continue;
    // A failure takes room in the store too. One that needs most of the store might wait for ever.
    const bytes = draft.head.bytes.length + draft.body.length;
    const full = (refusal?.reason === "STORE_FULL" && refusal.field === undefined) || usedBytes + bytes > roomBytes;
    if (bytes < roomBytes / 2 && (later.length > 0 || full)) later.push(publish);
    else {
      const cause = REFUSALS[refusal?.reason ?? ""] ?? Cause.OTHER;
      failings.push(failingPublish(bridge, draft, { cause, detail: refusal?.message ?? draft.problem }));
      usedBytes += bytes;
    }
  }
  await bridge.fail(failings);
  return later;
}

/** A publish on its way to the ledger. Its source is this site whatever it claims, so that no notice goes astray. */
export function failingPublish({ core, site }: Bridge, draft: Draft, fault: Fault): Failing {
  const { message } = draft.head;
  const head = Head.of({
    ...message,
    source: create(AddressSchema, { site: site.settings.site, adapter: message.source?.adapter }),
    tenant: site.directory.tier === "cloud" ? message.tenant : "",
    notice: undefined,
  });
  return { parcel: core.publisher.mint({ ...draft, head, ttlMs: undefined }), fault };
}
