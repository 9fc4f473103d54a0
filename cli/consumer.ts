import type { Inbox } from "../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import { Alarm, systemClock } from "../lib/clock.ts";
import { FairleadError } from "../lib/errors.ts";
import { type MessageParts, splitMessage } from "../lib/message/encoding.ts";
import { HeadCache } from "../lib/message/head.ts";
import { BYTES, FieldReader, VARINT } from "../lib/message/wire.ts";
import { Outage, type Router } from "./outage.ts";

const PREFETCH = 4000;
/** The longest there is: a slow reader of the output is no failed attempt. */
const LEASE_MS = 15 * 60_000;
/** After a lost answer to the last settlement, how long to look for its messages coming again. */
const LAST_LOOK_MS = 1000;
const LEAST_OUTAGE_MS = 60_000;
const MOST_REMEMBERED = 10 * PREFETCH;

export interface Delivered extends MessageParts {
  tag: number;
  redelivered: boolean;
  attempt: number;
}

export interface ConsumeOptions {
  adapter: string;
  inbox: Inbox;
  /** It ends after this many, or after `idleMs` connected without one. Either may be infinite. */
  count: number;
  idleMs: number;
  outcome: Outcome;
  signal: AbortSignal;
  /** The messages are settled once this resolves. */
  handle(messages: Delivered[]): Promise<void> | void;
}

/** Reads an inbox through restarts of its Router. A message whose settlement was lost is not handled again. */
export class Consumer {
  handled = 0;
  /** The ids of messages that were handled, and whose outcome the Router may not have stored. */
  readonly #unconfirmed = new Set<string>();
  readonly #heads = new HeadCache();

  constructor(
    private readonly router: Router,
    private readonly options: ConsumeOptions,
  ) {}

  async run(): Promise<void> {
    const { signal, idleMs } = this.options;
    for (const outage = new Outage(Math.max(idleMs, LEAST_OUTAGE_MS)); !signal.aborted; ) {
      try {
        return await this.#connection(() => outage.over());
      } catch (error) {
        if (this.handled >= this.options.count && this.#unconfirmed.size === 0) return;
        await outage.wait(error, signal);
      }
    }
  }

  /** Resolves when the work is over, and throws when the connection is. */
  async #connection(connected: () => void): Promise<void> {
    const { adapter, inbox, count, idleMs, signal } = this.options;
    const wanted = count - this.handled + this.#unconfirmed.size;
    const limit = wanted < 2 ** 32 ? wanted : 0;
    const request = { adapter, inbox, prefetch: Math.min(wanted, PREFETCH), leaseMs: LEASE_MS, limit };
    const call = new AbortController();
    const responses = this.router.encoded.receive(request, { signal: call.signal })[Symbol.asyncIterator]();
    // Stopping must not cancel the call before what was handled is settled, so it interrupts only the wait.
    let interrupt = (): void => {};
    const stop = (): void => interrupt();
    const idle = new Alarm(systemClock, stop);
    signal.addEventListener("abort", stop);
    let settling: Promise<void> = Promise.resolve();
    try {
      for (let consumerId = ""; !signal.aborted; ) {
        const next = await new Promise<IteratorResult<Buffer> | undefined>((resolve, reject) => {
          interrupt = () => resolve(undefined);
          settling.catch(reject);
          responses.next().then(resolve, reject);
        });
        if (next === undefined) break;
        if (next.done) throw new FairleadError("UNAVAILABLE", "the Router ended the stream");
        const first = consumerId === "";
        const response = readResponse(next.value, this.#heads);
        consumerId ||= response.consumerId;
        if (first) connected();
        else if (response.deliveries.length === 0) continue;
        idle.clear();
        const handled = await this.#handle(response.deliveries);
        const earlier = settling;
        settling = this.#settle(consumerId, handled, earlier);
        await earlier;
        if (this.handled >= count) await settling;
        if (this.handled >= count && this.#unconfirmed.size === 0) break;
        idle.setBy(systemClock.now() + (this.handled >= count ? LAST_LOOK_MS : idleMs));
      }
      await settling;
    } finally {
      idle.clear();
      signal.removeEventListener("abort", stop);
      await settling.catch(() => {});
      call.abort();
    }
  }

  /** Gives the deliveries to settle. Any beyond the count go back when the stream ends. */
  async #handle(deliveries: Delivered[]): Promise<Delivered[]> {
    const again = deliveries.filter(({ id }) => this.#unconfirmed.has(id));
    const fresh = again.length === 0 ? deliveries : deliveries.filter(({ id }) => !this.#unconfirmed.has(id));
    const taken = fresh.slice(0, this.options.count - this.handled);
    if (taken.length > 0) await this.options.handle(taken);
    this.handled += taken.length;
    for (const { id } of again) this.#unconfirmed.delete(id);
    return [...again, ...taken];
  }

  async #settle(consumerId: string, deliveries: Delivered[], earlier: Promise<void>): Promise<void> {
    const { outcome } = this.options;
    const reason = outcome === Outcome.REJECT ? "rejected with fairlead receive --reject" : "";
    const settlements = [{ tags: deliveries.map(({ tag }) => tag), outcome, reason }];
    let doubtful = deliveries;
    try {
      await earlier;
      if (deliveries.length === 0) return;
      const unknown = new Set((await this.router.call.settle({ consumerId, settlements })).unknownTags);
      doubtful = deliveries.filter(({ tag }) => unknown.has(tag));
    } finally {
      for (const { id } of doubtful) this.#unconfirmed.add(id);
      for (const oldest of this.#unconfirmed) {
        if (this.#unconfirmed.size <= MOST_REMEMBERED) break;
        this.#unconfirmed.delete(oldest);
      }
    }
  }
}

/** Splits an encoded ReceiveResponse. */
function readResponse(bytes: Buffer, heads: HeadCache): { consumerId: string; deliveries: Delivered[] } {
  let consumerId = "";
  const deliveries: Delivered[] = [];
  for (const field = new FieldReader(bytes); field.next(); ) {
    if (field.is(1, BYTES)) consumerId = field.text();
    else if (field.is(2, BYTES)) deliveries.push(readDelivery(bytes, field.end - field.value, field.end, heads));
  }
  return { consumerId, deliveries };
}

function readDelivery(bytes: Buffer, start: number, end: number, heads: HeadCache): Delivered {
  let [messageStart, messageEnd, tag, redelivered, attempt] = [0, 0, 0, false, 0];
  for (const field = new FieldReader(bytes, start, end); field.next(); ) {
    if (field.is(1, BYTES)) [messageStart, messageEnd] = [field.end - field.value, field.end];
    else if (field.is(2, VARINT)) tag = field.value;
    else if (field.is(3, VARINT)) redelivered = field.value !== 0;
    else if (field.is(4, VARINT)) attempt = field.value;
  }
  const { id, head, body, ttlMs, delayMs } = splitMessage(bytes, messageStart, messageEnd, heads);
  return { id, head, body, ttlMs, delayMs, tag, redelivered, attempt };
}
