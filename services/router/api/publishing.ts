import { toBinary } from "@bufbuild/protobuf";
import { RefusalSchema } from "../../../gen/fairlead/v1/router_pb.ts";
import { FairleadError, invalid } from "../../../lib/errors.ts";
import { checkShort } from "../../../lib/message/check.ts";
import { splitMessage } from "../../../lib/message/encoding.ts";
import { HeadCache } from "../../../lib/message/head.ts";
import { type Draft, idOf } from "../../../lib/message/parcel.ts";
import { refusalOf } from "../../../lib/message/refusal.ts";
import { BYTES, bytesFieldSize, FieldReader, FieldWriter } from "../../../lib/message/wire.ts";
import type { Caller } from "../../../lib/security/caller.ts";
import { Signal } from "../../../lib/signal.ts";
import { MIB } from "../../../lib/units.ts";
import type { Core } from "../backend.ts";
import type { Accepted, Outcome } from "../intake/outcomes.ts";
import type { BatchKey } from "../intake/publisher.ts";

// The field numbers of the three publish requests, and of their responses and results.
const MESSAGES = 1;
const BATCH_KEY = 2;
const RESULTS = 1;
const ID = 1;
const DUPLICATE = 2;
const REFUSAL = 3;

const MAX_BATCH = 10_000;
/** What may wait for a commit at once. Past it a caller is told to slow down, so that memory and delay stay bounded. */
const MAX_WAITING = { calls: 1000, bytes: 64 * MIB };
/** How far one stream reads ahead of its answers. */
const MAX_AHEAD = { calls: 256, bytes: 4 * MIB };

/** The publish RPCs. They work on encoded requests, so that a message is stored without being decoded. */
export class Publishing {
  readonly #heads = new HeadCache();
  readonly #waiting = { calls: 0, bytes: 0 };

  constructor(private readonly core: Core) {}

  async one(request: Buffer, caller: Caller): Promise<Buffer> {
    const draft = this.#read(request).drafts.at(-1);
    if (draft === undefined) throw invalid("message", "missing; give the message to publish");
    const [outcome] = await this.#publish([draft], caller, request.length);
    if (outcome instanceof FairleadError) throw outcome;
    const id = idOf(outcome as Accepted);
    const writer = new FieldWriter(id.length).ascii(ID, id);
    return (outcome?.duplicate ? writer.varint(DUPLICATE, 1) : writer).finish();
  }

  async batch(request: Buffer, caller: Caller): Promise<Buffer> {
    const { drafts, key } = this.#read(request);
    checkShort("idempotency_key", key);
    const batchKey = key === "" ? undefined : { key, content: request };
    return encodeResults(await this.#publish(drafts, caller, request.length, batchKey));
  }

  /** Batches that arrive together share a commit, and are answered in turn. */
  async *stream(requests: AsyncIterable<Buffer>, caller: Caller): AsyncIterable<Buffer> {
    const answers: { answer: Promise<Buffer>; bytes: number }[] = [];
    const changed = new Signal();
    let aheadBytes = 0;
    let over = false;
    const read = async (): Promise<void> => {
      for await (const request of requests) {
        if (over) return;
        const answer = this.batch(request, caller);
        answer.catch(() => {
          over = true;
        });
        answers.push({ answer, bytes: request.length });
        aheadBytes += request.length;
        changed.notify();
        while (!over && (answers.length >= MAX_AHEAD.calls || aheadBytes >= MAX_AHEAD.bytes)) await changed.wait();
      }
    };
    const end = (): void => {
      over = true;
      changed.notify();
    };
    const reading = read();
    reading.then(end, end);
    try {
      for (let next = answers[0]; next !== undefined || !over; next = answers[0]) {
        if (next === undefined) await changed.wait();
        else {
          yield await next.answer;
          answers.shift();
          aheadBytes -= next.bytes;
          changed.notify();
        }
      }
      await reading;
    } finally {
      end();
    }
  }

  #read(request: Buffer): { drafts: Draft[]; key: string } {
    const drafts: Draft[] = [];
    let key = "";
    for (const field = new FieldReader(request); field.next(); ) {
      if (field.is(BATCH_KEY, BYTES)) key = field.text();
      if (!field.is(MESSAGES, BYTES)) continue;
      if (drafts.push(splitMessage(request, field.end - field.value, field.end, this.#heads)) > MAX_BATCH) {
        throw invalid("messages", `a batch holds at most ${MAX_BATCH}; send several`, "TOO_LARGE");
      }
    }
    return { drafts, key };
  }

  async #publish(drafts: Draft[], caller: Caller, bytes: number, batchKey?: BatchKey): Promise<Outcome[]> {
    const waiting = this.#waiting;
    if (waiting.calls >= MAX_WAITING.calls || waiting.bytes >= MAX_WAITING.bytes) {
      this.core.site.totals.refused += drafts.length;
      const problem = "the Router is given more than it can store; slow down, or send in batches";
      throw new FairleadError("RESOURCE_EXHAUSTED", problem, { reason: "OVERLOADED", retryAfterMs: 100 });
    }
    waiting.calls++;
    waiting.bytes += bytes;
    try {
      return await this.core.publisher.publish(drafts, caller, batchKey);
    } finally {
      waiting.calls--;
      waiting.bytes -= bytes;
    }
  }
}

/** A response that has a PublishResult for each outcome. */
export function encodeResults(outcomes: readonly Outcome[]): Buffer {
  const writer = new FieldWriter(32 * outcomes.length);
  for (const outcome of outcomes) {
    if (outcome instanceof FairleadError) {
      const refusal = toBinary(RefusalSchema, refusalOf(outcome));
      writer.open(RESULTS, bytesFieldSize(refusal.length)).bytes(REFUSAL, refusal);
      continue;
    }
    const id = idOf(outcome);
    writer.open(RESULTS, bytesFieldSize(id.length) + (outcome.duplicate ? 2 : 0)).ascii(ID, id);
    if (outcome.duplicate) writer.varint(DUPLICATE, 1);
  }
  return writer.finish();
}
