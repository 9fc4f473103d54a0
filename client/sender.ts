import { randomBytes } from "node:crypto";
import { backoffMs, LOCAL_BACKOFF } from "../lib/backoff.ts";
import { sleep } from "../lib/clock.ts";
import { FairleadError, messageOf } from "../lib/errors.ts";
import { isOutage } from "../lib/grpc/client.ts";
import { encodedSize, type MessageParts, writeMessage } from "../lib/message/encoding.ts";
import { FieldReader, FieldWriter } from "../lib/message/wire.ts";
import { formatBytes, formatDuration, KIB, MIB } from "../lib/units.ts";
import { closedError } from "./errors.ts";
import type { Connection, Receipt } from "./transports/transport.ts";

const MAX_BATCH_COUNT = 2000;
const MAX_BATCH_BYTES = MIB;
const MAX_WAITING_BYTES = 256 * MIB;
/** What a waiting message costs beside its encoding. */
const OVERHEAD_BYTES = 200;

/** The fields of a PublishBatchRequest. */
const MESSAGES = 1;
const IDEMPOTENCY_KEY = 2;

/** Resolves a send, to its receipt or to a promise that has been rejected. */
type Answer = (result: Receipt | Promise<never>) => void;

class Batch {
  readonly writer: FieldWriter;
  readonly answers: Answer[] = [];
  readonly startedMs = performance.now();
  bytes = 0;
  /** One executor for the whole batch, so that a send makes no closure. */
  readonly enlist = (answer: Answer): void => {
    this.answers.push(answer);
  };

  constructor(expectedBytes: number) {
    this.writer = new FieldWriter(expectedBytes);
  }
}

/**
 * Sends messages in the order given. One batch is out at a time and the next fills meanwhile, so a lone message waits
 * for nothing and a flood shares its fsyncs. A batch is repeated under one key until the site answers.
 */
export class Sender {
  readonly #waiting: Batch[] = [];
  #waitingBytes = 0;
  #working: Promise<void> | undefined;
  #answeredMs = 0;
  readonly #keyPrefix = randomBytes(12).toString("base64url");
  #keys = 0;
  readonly #closing = new AbortController();
  #lostAtClose: unknown;

  constructor(
    private readonly connection: Connection,
    private readonly retryForMs: number,
  ) {}

  /** The body is copied before this returns. */
  send(parts: MessageParts): Promise<Receipt> {
    if (this.#closing.signal.aborted) throw closedError();
    const size = encodedSize(parts);
    if (this.#waitingBytes >= MAX_WAITING_BYTES) {
      throw new FairleadError(
        "RESOURCE_EXHAUSTED",
        `${formatBytes(MAX_WAITING_BYTES)} of messages wait for the site; await some sends before making more`,
        { reason: "TOO_MANY_SENDS" },
      );
    }
    let batch = this.#waiting[this.#waiting.length - 1];
    if (batch === undefined || batch.answers.length >= MAX_BATCH_COUNT || batch.bytes + size > MAX_BATCH_BYTES) {
      batch = new Batch(Math.max(size + 64, Math.min((batch?.bytes ?? 0) * 1.1, MAX_BATCH_BYTES), KIB) >>> 0);
      this.#waiting.push(batch);
    }
    writeMessage(batch.writer, MESSAGES, parts);
    batch.bytes += size;
    this.#waitingBytes += size + OVERHEAD_BYTES;
    this.#working ??= this.#work();
    return new Promise(batch.enlist);
  }

  /** Resolves once everything given so far has its answer. */
  async idle(): Promise<void> {
    while (this.#working !== undefined) await this.#working;
  }

  /** What still waits is sent if the site answers, without retries. */
  close(): Promise<void> {
    this.#closing.abort();
    return this.idle();
  }

  async #work(): Promise<void> {
    do {
      // Whatever else the caller and its promises send in this turn joins the batch.
      if (this.#waiting.length <= 1) await new Promise((resolve) => process.nextTick(resolve));
      const batch = this.#waiting.shift() as Batch;
      const bytes = batch.bytes + batch.answers.length * OVERHEAD_BYTES;
      for (let rest: Batch | undefined = batch; rest !== undefined; ) rest = await this.#store(rest, batch.startedMs);
      this.#waitingBytes -= bytes;
    } while (this.#waiting.length > 0);
    this.#working = undefined;
  }

  /** Answers a batch's sends, but for those that a rate limit put off: they are given back, after the wait. */
  async #store({ writer, answers }: Batch, startedMs: number): Promise<Batch | undefined> {
    const request = writer.ascii(IDEMPOTENCY_KEY, `${this.#keyPrefix}.${++this.#keys}`).finish();
    let results: (Receipt | FairleadError)[];
    try {
      results = await this.#publish(request, startedMs);
    } catch (error) {
      for (const answer of answers) answer(Promise.reject(error));
      return undefined;
    }
    if (!results.every(isRateLimit)) this.#answeredMs = performance.now();
    let rest: Batch | undefined;
    let waitMs = Number.POSITIVE_INFINITY;
    const message = results.some(isRateLimit) && this.#patient(startedMs) ? new FieldReader(request) : undefined;
    for (let index = 0; index < answers.length; index++) {
      const answer = answers[index] as Answer;
      const result = results[index] ?? new FairleadError("INTERNAL", "the site left a message unanswered");
      if (message?.next() && isRateLimit(result)) {
        rest ??= new Batch(request.length);
        rest.writer.raw(request.subarray(message.start, message.end));
        rest.enlist(answer);
        waitMs = Math.min(waitMs, result.retryAfterMs ?? LOCAL_BACKOFF.maxMs);
      } else {
        answer(result instanceof FairleadError ? Promise.reject(result) : result);
      }
    }
    if (rest !== undefined) await sleep(Math.max(waitMs, LOCAL_BACKOFF.firstMs), this.#closing.signal);
    return rest;
  }

  async #publish(request: Buffer, startedMs: number): Promise<(Receipt | FairleadError)[]> {
    if (this.#lostAtClose !== undefined) throw this.#lostAtClose;
    for (let failures = 1; ; failures++) {
      try {
        return await this.connection.publish(request);
      } catch (error) {
        if (!isOutage(error) && !isRateLimit(error)) throw error;
        if (!this.#patient(startedMs)) throw this.#giveUp(error as FairleadError);
        await sleep(backoffMs(failures, LOCAL_BACKOFF), this.#closing.signal);
      }
    }
  }

  #patient(startedMs: number): boolean {
    const waitedMs = performance.now() - Math.max(startedMs, this.#answeredMs);
    return waitedMs < this.retryForMs && !this.#closing.signal.aborted;
  }

  #giveUp(last: FairleadError): FairleadError {
    const closed = this.#closing.signal.aborted;
    const when = closed ? "the client was closed" : `no answer for ${formatDuration(this.retryForMs)}`;
    const error = new FairleadError(last.code, `not known to be stored (${when}): ${messageOf(last)}`, last);
    if (closed) this.#lostAtClose = error;
    return error;
  }
}

function isRateLimit(result: unknown): result is FairleadError {
  return result instanceof FairleadError && result.reason === "RATE_LIMITED";
}
