import { randomBytes } from "node:crypto";
import type { ConsumeMessage, MessageProperties } from "amqplib";
import { Header } from "../../../lib/amqp/names.ts";
import type { Outgoing } from "../../../lib/amqp/publisher.ts";
import { readAmqp } from "../../../lib/amqp/read.ts";
import { expirationOf, writeAmqp } from "../../../lib/amqp/write.ts";
import { asBuffer } from "../../../lib/bytes.ts";
import type { Clock } from "../../../lib/clock.ts";
import { Head, HeadCache, perHead } from "../../../lib/message/head.ts";
import { type Draft, idOf, type Parcel, parseId, siteTag } from "../../../lib/message/parcel.ts";

const optionsOf = perHead((head) => writeAmqp(head.message));

/** A parcel as it is published to the inbox `name`. Throws if its body is damaged or a header has no AMQP form. */
export function outgoingOf(name: string, parcel: Parcel, clock: Clock): Outgoing {
  const shared = optionsOf(parcel.head);
  const headers = { ...shared.headers, [Header.id]: idOf(parcel), [Header.storedAt]: clock.wall() };
  const expiration = parcel.deadlineMs === undefined ? undefined : expirationOf(parcel.deadlineMs - clock.now());
  return {
    exchange: "",
    routingKey: name,
    content: asBuffer(parcel.body.subarray()),
    options: { ...shared, headers, expiration },
  };
}

export interface ReadDraft extends Draft {
  /** What is malformed or missing; empty if nothing is. */
  readonly problem: string;
}

export interface StoredParcel extends Parcel {
  readonly enteredMs: number;
}

/** The properties that are part of a head, beside the headers. */
const HEAD_PROPERTIES = [
  "messageId",
  "correlationId",
  "contentType",
  "contentEncoding",
  "priority",
  "replyTo",
  "timestamp",
  "type",
  "userId",
  "appId",
] as const;

/** Reads deliveries. A run of messages with the same headers is read once, and shares one head. */
export class DeliveryReader {
  readonly #heads = new HeadCache();
  readonly #origin: string;
  #serial = 0;
  #last: { properties: MessageProperties; head: Head; delayMs: number; problem: string } | undefined;

  constructor(
    site: string,
    private readonly clock: Clock,
  ) {
    this.#origin = siteTag(site) + randomBytes(8).toString("hex");
  }

  draftOf({ properties, content }: ConsumeMessage): ReadDraft {
    if (this.#last === undefined || !sameHead(this.#last.properties, properties)) {
      const { message, problem } = readAmqp(properties);
      const head = this.#heads.get(Head.of(message).bytes);
      this.#last = { properties, head, delayMs: Number(message.delayMs), problem };
    }
    const { head, delayMs, problem } = this.#last;
    const ttlMs = properties.expiration === undefined ? Number.NaN : Number(properties.expiration);
    return { head, body: content, ttlMs: ttlMs >= 0 ? ttlMs : undefined, delayMs, problem };
  }

  /** A message from an inbox. One that no Router put there gets a new id each time that it is read. */
  parcelOf(delivery: ConsumeMessage): StoredParcel {
    const { head, body, ttlMs } = this.draftOf(delivery);
    const { [Header.id]: id, [Header.storedAt]: storedAtMs } = delivery.properties.headers ?? {};
    const { origin, serial } = parseId(String(id)) ?? { origin: this.#origin, serial: ++this.#serial };
    const ageMs = typeof storedAtMs === "number" ? Math.max(0, this.clock.wall() - storedAtMs) : 0;
    const enteredMs = this.clock.now() - ageMs;
    return { origin, serial, head, body, enteredMs, deadlineMs: ttlMs === undefined ? undefined : enteredMs + ttlMs };
  }
}

function sameHead(a: MessageProperties, b: MessageProperties): boolean {
  for (const name of HEAD_PROPERTIES) if (a[name] !== b[name]) return false;
  const [first, second] = [a.headers ?? {}, b.headers ?? {}];
  let names = 0;
  for (const name in first) {
    const varies = name === Header.id || name === Header.storedAt;
    if (varies ? second[name] === undefined : first[name] !== second[name]) return false;
    names++;
  }
  return names === Object.keys(second).length;
}
