import type { Message } from "../gen/fairlead/v1/message_pb.ts";
import { sleep } from "../lib/clock.ts";
import { FairleadError, messageOf } from "../lib/errors.ts";
import { type MessageParts, partsOf } from "../lib/message/encoding.ts";
import { Head } from "../lib/message/head.ts";
import { errorOfRefusal } from "../lib/message/refusal.ts";
import { MIB } from "../lib/units.ts";
import type { Line } from "./lines.ts";
import type { Router } from "./outage.ts";
import { note } from "./output.ts";
import { publishBatch } from "./publisher.ts";

const BATCH_MESSAGES = 5000;
const BATCH_BYTES = MIB;
const MOST_LINES_NAMED = 20;

/** Sends lines as copies of one message, in order. One batch is on its way at a time, so a retry keeps that order. */
export class LineSender {
  stored = 0;
  /** Lines whose idempotency key was known. They count as stored too. */
  repeated = 0;
  /** Lines that were too large. Each is reported, and the others still go. */
  skipped = 0;
  readonly #parts: MessageParts;
  #batchMessages = BATCH_MESSAGES;

  constructor(
    private readonly router: Router,
    private readonly message: Message,
    private readonly waitMs: number,
  ) {
    this.#parts = partsOf(message);
  }

  /** Resolves once the site has stored them. Any refusal but that of one line's size ends it. */
  async send(lines: Line[]): Promise<void> {
    for (let start = 0; start < lines.length; ) {
      const end = this.#endOfBatch(lines, start);
      const later = await this.#sendBatch(lines.slice(start, end));
      start = end - later.length;
      for (const [offset, line] of later.entries()) lines[start + offset] = line;
    }
  }

  #endOfBatch(lines: Line[], start: number): number {
    const most = Math.min(lines.length, start + this.#batchMessages);
    let bytes = 0;
    for (let end = start; end < most; end++) {
      bytes += (lines[end] as Line).body.length + this.#parts.head.bytes.length;
      if (bytes > BATCH_BYTES && end > start) return end;
    }
    return most;
  }

  /** Gives back the lines that the sender's rate limit put off, once it is time to try them again. */
  async #sendBatch(lines: Line[]): Promise<Line[]> {
    const batch = lines.map((line) => ({ ...this.#parts, head: this.#headOf(line), body: line.body }));
    const results = await publishBatch(this.router, batch, this.waitMs).catch((error) => {
      this.#refused(lines[0] as Line, error);
      return [];
    });
    const accepted = results.filter(({ refusal }) => refusal === undefined);
    this.stored += accepted.length;
    this.repeated += accepted.filter(({ duplicate }) => duplicate).length;
    const later: Line[] = [];
    let pauseMs = 0;
    for (const [index, { refusal }] of results.entries()) {
      if (refusal?.reason === "RATE_LIMITED") {
        later.push(lines[index] as Line);
        pauseMs ||= Math.max(refusal.retryAfterMs, 50);
      } else if (refusal !== undefined) {
        this.#refused(lines[index] as Line, errorOfRefusal(refusal));
      }
    }
    this.#batchMessages = Math.min(BATCH_MESSAGES, 2 * (later.length > 0 ? accepted.length + 1 : this.#batchMessages));
    if (later.length > 0) await sleep(pauseMs);
    return later;
  }

  /** Each line has a key of its own, so that a second run stores only what the first did not. */
  #headOf({ number }: Line): Head {
    const key = this.message.idempotencyKey;
    return key === "" ? this.#parts.head : Head.of({ ...this.message, idempotencyKey: `${key}:${number}` });
  }

  #refused({ number }: Line, error: unknown): void {
    if (error instanceof FairleadError && error.reason === "TOO_LARGE" && error.field === "body") {
      if (++this.skipped <= MOST_LINES_NAMED) note(`line ${number} is not sent: ${error.message}`);
      return;
    }
    throw new FairleadError("ABORTED", `stopped at line ${number}, with ${this.stored} stored: ${messageOf(error)}`);
  }
}
