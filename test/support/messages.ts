import { randomUUID } from "node:crypto";
import type { MessageInitShape } from "@bufbuild/protobuf";
import type { Message, MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { parseAddress } from "../../lib/address.ts";
import { isOutage } from "../../lib/grpc/client.ts";
import { errorOfRefusal } from "../../lib/message/refusal.ts";
import { INBOX_KINDS, type InboxKind } from "../../lib/routing/queue.ts";
import type { Site } from "./site.ts";
import { until } from "./until.ts";

export type MessageFields = MessageInitShape<typeof MessageSchema>;

const BATCH = 1000;

/** A direct message from the adapter `from` to `<site>/<name>`. */
export function direct(from: string, to: string, body: string | Uint8Array, fields: MessageFields = {}): MessageFields {
  const bytes = typeof body === "string" ? Buffer.from(body) : body;
  return { source: { adapter: from }, target: parseAddress(to, "to"), body: bytes, ...fields } as MessageFields;
}

/** Publishes one direct message, and gives its id. */
export async function send(site: Site, ...message: Parameters<typeof direct>): Promise<string> {
  return (await site.router.call.publish({ message: direct(...message) }, { timeoutMs: 45_000 })).id;
}

/** Publishes messages in order, once each, waiting through an outage of the Router. Throws the first refusal. */
export async function publishAll(site: Site, messages: MessageFields[]): Promise<string[]> {
  const ids: string[] = [];
  for (let start = 0; start < messages.length; start += BATCH) {
    const batch = { messages: messages.slice(start, start + BATCH), idempotencyKey: randomUUID() };
    for (const { id, refusal } of (await throughOutage(() => site.router.call.publishBatch(batch))).results) {
      if (refusal !== undefined) throw errorOfRefusal(refusal);
      ids.push(id);
    }
  }
  return ids;
}

/** Publishes a direct message for each body, as `publishAll` does. */
export function sendAll(
  site: Site,
  from: string,
  to: string,
  bodies: (string | Uint8Array)[],
  fields: MessageFields = {},
): Promise<string[]> {
  return publishAll(
    site,
    bodies.map((body) => direct(from, to, body, fields)),
  );
}

export interface ReceiveOptions {
  inbox?: InboxKind;
  /** ACK by default. */
  outcome?: Outcome;
  timeoutMs?: number;
}

/** Takes and settles exactly `count` messages, or throws when they do not come. */
export async function receive(
  site: Site,
  adapter: string,
  count = 1,
  options: ReceiveOptions = {},
): Promise<Message[]> {
  const endMs = performance.now() + (options.timeoutMs ?? 45_000);
  const messages: Message[] = [];
  while (messages.length < count) {
    if (performance.now() > endMs)
      throw new Error(`${site.name}/${adapter} got ${messages.length} of ${count} messages`);
    messages.push(...(await take(site, adapter, count - messages.length, 500, options)));
  }
  return messages;
}

/** Takes and settles whatever an inbox holds now. */
export async function drain(site: Site, adapter: string, options: ReceiveOptions = {}): Promise<Message[]> {
  const messages: Message[] = [];
  for (;;) {
    const taken = await take(site, adapter, BATCH, 0, options);
    if (taken.length === 0) return messages;
    messages.push(...taken);
  }
}

export function textOf(message: Message): string {
  return Buffer.from(message.body).toString();
}

async function take(site: Site, adapter: string, most: number, waitMs: number, options: ReceiveOptions) {
  const request = { adapter, inbox: INBOX_KINDS[options.inbox ?? "direct"], limit: Math.min(most, BATCH), waitMs };
  const { consumerId, deliveries } = await throughOutage(() => site.router.call.fetch(request));
  if (deliveries.length === 0) return [];
  const settlement = { tags: deliveries.map(({ tag }) => tag), outcome: options.outcome ?? Outcome.ACK };
  await site.router.call.settle({ consumerId, settlements: [settlement] });
  return deliveries.map(({ message }) => message as Message);
}

async function throughOutage<T>(call: () => Promise<T>): Promise<T> {
  const attempt = () =>
    call().then(
      (value) => () => value,
      (error) => (isOutage(error) ? Promise.reject(error) : () => Promise.reject(error)),
    );
  return (await until(attempt, { what: "the Router to answer" }))();
}
