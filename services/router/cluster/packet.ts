import type { ConsumeMessage } from "amqplib";
import type { Outgoing } from "../../../lib/amqp/publisher.ts";
import { expirationOf } from "../../../lib/amqp/write.ts";
import { asBuffer } from "../../../lib/bytes.ts";
import type { Clock } from "../../../lib/clock.ts";
import type { HeadCache } from "../../../lib/message/head.ts";
import { idOf, type Parcel, parseId } from "../../../lib/message/parcel.ts";
import { linkOf, type Queue } from "../../../lib/routing/queue.ts";
import { KIB } from "../../../lib/units.ts";
import type { Notes } from "../store/record.ts";

// A message in one of the cluster's own queues. The content is its body, and the header `front` is a line of JSON
// followed by its head. A front too large for a header goes before the body instead, and `front` is its length.
const FRONT = "front";
const MAX_FRONT_HEADER_BYTES = 60 * KIB;

/** Times are the time of day, the only clock that machines share. Fields may be added, and never changed. */
interface Label {
  key: string;
  id: string;
  to: Queue;
  deadlineAtMs?: number;
  dueAtMs?: number;
  failure?: Notes["failure"];
}

export interface Packet {
  /** Names this copy of the message in this queue, however often it is published or delivered. */
  readonly key: string;
  readonly to: Queue;
  readonly parcel: Parcel;
  /** The end of its delay, on this machine's clock. */
  readonly dueMs?: number;
  readonly failure?: Notes["failure"];
}

/** Throws if the body is damaged. */
export function pack(name: string, { key, to, parcel, dueMs, failure }: Packet, clock: Clock): Outgoing {
  const { head, deadlineMs } = parcel;
  const shared = (ms: number | undefined): number | undefined =>
    ms === undefined ? undefined : Math.ceil(clock.wall() + ms - clock.now());
  const label: Label = { key, id: idOf(parcel), to, deadlineAtMs: shared(deadlineMs), dueAtMs: shared(dueMs), failure };
  const front = Buffer.concat([Buffer.from(`${JSON.stringify(label)}\n`), head.bytes]);
  const body = asBuffer(parcel.body.subarray());
  const fits = front.length <= MAX_FRONT_HEADER_BYTES;
  const expires = deadlineMs !== undefined && linkOf(to) !== undefined;
  return {
    exchange: "",
    routingKey: name,
    content: fits ? body : Buffer.concat([front, body]),
    options: {
      persistent: true,
      mandatory: true,
      messageId: key,
      headers: { [FRONT]: fits ? front : front.length },
      expiration: expires ? expirationOf(deadlineMs - clock.now()) : undefined,
    },
  };
}

/** Undefined for a message that no Router wrote. */
export function unpack({ properties, content }: ConsumeMessage, heads: HeadCache, clock: Clock): Packet | undefined {
  const header: unknown = properties.headers?.[FRONT];
  const [front, body] =
    typeof header === "number" ? [content.subarray(0, header), content.subarray(header)] : [header, content];
  if (!Buffer.isBuffer(front)) return undefined;
  const local = (atMs: number | undefined): number | undefined =>
    atMs === undefined ? undefined : Math.max(0, clock.now() + atMs - clock.wall());
  try {
    const end = front.indexOf("\n");
    const { key, id, to, deadlineAtMs, dueAtMs, failure }: Label = JSON.parse(front.toString("utf8", 0, end));
    const identity = parseId(id);
    const head = heads.get(front, end + 1);
    if (identity === undefined || head.message.source === undefined) return undefined;
    return {
      key,
      to,
      parcel: { ...identity, head, body, deadlineMs: local(deadlineAtMs) },
      dueMs: local(dueAtMs),
      failure,
    };
  } catch {
    return undefined;
  }
}

/** What the ledger says of such a message. */
export function strayDetail(name: string): string {
  return `it was found in ${name}, where only Routers should publish`;
}
