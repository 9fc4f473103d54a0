import type { FetchRequest, ReceiveRequest, SettleRequest } from "../../../gen/fairlead/v1/router_pb.ts";
import { FairleadError, invalid, quote } from "../../../lib/errors.ts";
import type { Call } from "../../../lib/grpc/handlers.ts";
import type { Lease } from "../../../lib/inboxes/dispatcher.ts";
import { encodedSize, writeMessage } from "../../../lib/message/encoding.ts";
import { idOf, remainingMs } from "../../../lib/message/parcel.ts";
import { bytesFieldSize, FieldWriter, varintSize } from "../../../lib/message/wire.ts";
import { inboxKindOf, inboxOf, inboxQueue, type Queue } from "../../../lib/routing/queue.ts";
import { actingAdapter, type Caller } from "../../../lib/security/caller.ts";
import type { Router } from "../router.ts";

// The field numbers of ReceiveResponse and FetchResponse, and of Delivery.
const CONSUMER_ID = 1;
const DELIVERIES = 2;
const MESSAGE = 1;
const TAG = 2;
const REDELIVERED = 3;
const ATTEMPT = 4;

const SWITCHES = { direct: "Direct.Enable", broadcast: "Broadcast.Enable", feedback: "Direct.EnableFeedback" };

export async function* receive(
  router: Router,
  request: ReceiveRequest,
  { caller, signal }: Call,
): AsyncIterable<Buffer> {
  const consumer = router.dispatcher.open(queueFor(router, request, caller), request);
  // The stream may be stuck on a reader that has gone, and what it holds must go back all the same.
  signal.addEventListener("abort", consumer.close);
  try {
    for (let leases: Lease[] = []; !signal.aborted; leases = await consumer.next(signal)) {
      yield encodeDeliveries(consumer.id, leases, router.clock.now());
    }
  } finally {
    consumer.close();
  }
}

export async function fetch(router: Router, request: FetchRequest, { caller, signal }: Call): Promise<Buffer> {
  const { consumerId, leases } = await router.dispatcher.fetch(queueFor(router, request, caller), request, signal);
  if (leases.length === 0) signal.throwIfAborted();
  return encodeDeliveries(consumerId, leases, router.clock.now());
}

export async function settle(
  { dispatcher, backend }: Router,
  { consumerId, settlements }: SettleRequest,
  caller: Caller,
): Promise<{ unknownTags: number[] }> {
  if (consumerId === "") throw invalid("consumer_id", "missing; give the one that came with the deliveries");
  actingAdapter(caller, inboxOf(dispatcher.queueOf(consumerId) ?? "")?.adapter ?? "", "consumer_id");
  const unknownTags = await dispatcher.settle(consumerId, settlements);
  await backend.safe();
  return { unknownTags };
}

function queueFor(
  { keeper, directory, backend }: Router,
  request: ReceiveRequest | FetchRequest,
  caller: Caller,
): Queue {
  const adapter = actingAdapter(caller, request.adapter, "adapter");
  const kind = inboxKindOf(request.inbox);
  const queue = inboxQueue(kind, adapter);
  const cutOff = backend.cluster?.cannotRead;
  if (cutOff !== undefined) throw cutOff;
  if (keeper.canRead(queue)) return queue;
  if (adapter === "") throw invalid("adapter", "missing; give the name of the adapter whose inbox to read");
  const [problem, reason] = directory.adapters.has(adapter)
    ? [`${adapter} has no ${kind} inbox; set ${SWITCHES[kind]} in its file`, "NO_INBOX"]
    : [
        `${quote(adapter)} is not registered on ${directory.site}; add its file to config/drex-shared/adapters/`,
        "UNREGISTERED",
      ];
  throw new FairleadError("NOT_FOUND", `adapter: ${problem}`, { field: "adapter", reason });
}

function encodeDeliveries(consumerId: string, leases: readonly Lease[], nowMs: number): Buffer {
  let expectedBytes = 64;
  for (const { item } of leases) expectedBytes += item.head.bytes.length + item.body.length + 64;
  const writer = new FieldWriter(expectedBytes).ascii(CONSUMER_ID, consumerId);
  for (const { item, tag, redelivered, attempt } of leases) {
    const body = item.body instanceof Uint8Array ? item.body : item.body.subarray();
    const message = { id: idOf(item), head: item.head, body, ttlMs: remainingMs(item, nowMs), delayMs: 0 };
    const rest = 2 + varintSize(tag) + varintSize(attempt) + (redelivered ? 2 : 0);
    writer.open(DELIVERIES, bytesFieldSize(encodedSize(message)) + rest);
    writeMessage(writer, MESSAGE, message);
    writer.varint(TAG, tag);
    if (redelivered) writer.varint(REDELIVERED, 1);
    writer.varint(ATTEMPT, attempt);
  }
  return writer.finish();
}
