// A sender and a consumer for Fairlead that do no more work per message than the peers' clients do.
import { create, fromBinary, type MessageInitShape } from "@bufbuild/protobuf";
import { type Message, MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome, PublishStreamResponseSchema, type RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { NO_BYTES } from "../../lib/bytes.ts";
import type { Upstream } from "../../lib/grpc/client.ts";
import { writeMessage } from "../../lib/message/encoding.ts";
import { Head } from "../../lib/message/head.ts";
import { BYTES, FieldReader, FieldWriter, VARINT } from "../../lib/message/wire.ts";
import { MIB } from "../../lib/units.ts";
import type { Job, Sink } from "./job.ts";

export type Router = Upstream<typeof RouterService>;
export type Envelope = Exclude<MessageInitShape<typeof MessageSchema>, Message>;

/** What every product's consumer may hold unacknowledged, and how many it acknowledges at once. */
export const PREFETCH = 3000;
export const ACK_EVERY = 1000;

/** The Router also bounds the bytes that a consumer holds. */
const ACK_EVERY_BYTES = 4 * MIB;
const BATCH_MESSAGES = 1000;
const PATIENT = { timeoutMs: 120_000 };

/** The job as encoded requests for PublishBatch or PublishStream. */
export function* batchesOf(envelope: Envelope, job: Job, size = BATCH_MESSAGES): Iterable<Buffer> {
  const head = Head.of(create(MessageSchema, envelope));
  for (let index = 0; index < job.count; ) {
    const writer = new FieldWriter(512 * size);
    for (let count = 0, bytes = 0; count < size && bytes < MIB && index < job.count; count++) {
      const body = job.body(index++);
      writeMessage(writer, 1, { id: "", head, body, ttlMs: undefined, delayMs: 0 });
      bytes += body.length;
    }
    yield writer.finish();
  }
}

/** Resolves once the site has stored the whole job. */
export async function publishAll(router: Router, envelope: Envelope, job: Job): Promise<void> {
  const requests = (async function* () {
    yield* batchesOf(envelope, job);
  })();
  let stored = 0;
  for await (const response of router.encoded.publishStream(requests, PATIENT)) stored += countAccepted(response);
  if (stored !== job.count) throw new Error(`${stored} of ${job.count} messages were stored`);
}

/** Counts the results of an encoded batch response, and throws the first refusal. */
export function countAccepted(response: Buffer): number {
  let count = 0;
  for (const result = new FieldReader(response); result.next(); count++) {
    const first = new FieldReader(response, result.end - result.value, result.end);
    if (first.next() && first.is(1, BYTES)) continue;
    const { refusal } = fromBinary(PublishStreamResponseSchema, response).results[count] ?? {};
    throw new Error(`a message was refused: ${refusal?.message}`);
  }
  return count;
}

/** A consumer that is connected. `done` resolves when the last of the job has been acknowledged. */
export interface Consumer {
  done: Promise<void>;
}

export async function consume(router: Router, adapter: string, sink: Sink, inbox = 0): Promise<Consumer> {
  const request = { adapter, inbox, prefetch: PREFETCH, leaseMs: 300_000 };
  const responses = router.encoded.receive(request, PATIENT)[Symbol.asyncIterator]();
  const { consumerId } = readDeliveries((await responses.next()).value, sink, []);
  const drain = async (): Promise<void> => {
    const settling = new Set<Promise<unknown>>();
    for (let tags: number[] = [], bytes = 0; !sink.complete; ) {
      const next = await responses.next();
      if (next.done) throw new Error("the Router ended the stream before every message had come");
      readDeliveries(next.value, sink, tags);
      bytes += next.value.length;
      if (tags.length < ACK_EVERY && bytes < ACK_EVERY_BYTES && !sink.complete) continue;
      const call = router.call.settle({ consumerId, settlements: [{ tags, outcome: Outcome.ACK }] }, PATIENT);
      const checked = call.then(({ unknownTags }) => {
        if (unknownTags.length > 0) throw new Error(`${unknownTags.length} acknowledgements came too late`);
        settling.delete(checked);
      });
      settling.add(checked);
      tags = [];
      bytes = 0;
    }
    await Promise.all(settling);
  };
  return { done: drain().finally(() => responses.return?.()) };
}

/** Hands an encoded ReceiveResponse's bodies to `sink`, and adds their tags to `tags`. */
function readDeliveries(response: Buffer, sink: Sink, tags: number[]): { consumerId: string } {
  let consumerId = "";
  for (const field = new FieldReader(response); field.next(); ) {
    if (field.is(1, BYTES)) consumerId = field.text();
    if (!field.is(2, BYTES)) continue;
    let body = NO_BYTES;
    let tag = 0;
    for (const delivery = new FieldReader(response, field.end - field.value, field.end); delivery.next(); ) {
      if (delivery.is(2, VARINT)) tag = delivery.value;
      if (!delivery.is(1, BYTES)) continue;
      for (const message = new FieldReader(response, delivery.end - delivery.value, delivery.end); message.next(); ) {
        if (message.is(2, BYTES)) body = message.bytes();
      }
    }
    sink.take(body);
    tags.push(tag);
  }
  return { consumerId };
}
