import { type Message, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { NO_BYTES } from "../../lib/bytes.ts";
import { Alarm, systemClock } from "../../lib/clock.ts";
import { FairleadError } from "../../lib/errors.ts";
import type { MessageParts } from "../../lib/message/encoding.ts";
import { Signal } from "../../lib/signal.ts";
import { formatDuration, KIB, MIB } from "../../lib/units.ts";
import type { Conversation } from "../conversations.ts";
import type { Fields } from "../envelope.ts";
import { describeError, remoteErrorOf } from "../errors.ts";
import type { Line } from "../line.ts";
import { type AnySerializer, decodeBody, encodeBody, serializerFor } from "../serializers.ts";

/** Says what a stream's message is. `data`, `end` and `error` are numbered by `seq`, from 1 in each direction. */
export const FRAME_HEADER = "x.fairlead.stream";
/** The instance that sent it. */
export const FROM_HEADER = "x.fairlead.stream.from";
/** `credit` has as its `seq` the number of the last item that its sender has read. */
export type Frame = "open" | "data" | "end" | "error" | "credit" | "probe";

/** Each direction stops once this much is sent and unread. */
const WINDOW_BYTES = 4 * MIB;
/** What an item weighs beside its body, so that the window bounds their count too. */
const ITEM_BYTES = 8 * KIB;
/** A peer that keeps to the window never comes near this, even with the largest body. */
const MAX_UNREAD_BYTES = WINDOW_BYTES + 129 * MIB;

/** A silence this long gets a probe, and so does each doubling of it. */
const FIRST_PROBE_MS = 120_000;

export function isFrame(message: Message): boolean {
  return message.headers[FRAME_HEADER] !== undefined;
}

export interface PipeOptions {
  line: Line;
  /** What every outgoing frame carries. */
  fields: Fields;
  instance: string;
  /** Unknown to the opener until the first answer. */
  peerInstance?: string;
  /** A correlation id that brings a notice to this side. */
  probeId: string;
  idleTimeoutMs: number;
  /** Ends the message of the error for a silence. */
  hint(): string;
}

/** One side of a stream. Frames may come twice or out of order; items come out once, in order. */
export class Pipe implements Conversation {
  readonly peer: Conversation["peer"];
  peerInstance: string | undefined;
  readonly #stop = new AbortController();
  readonly #changed = new Signal();
  readonly #alarm = new Alarm(systemClock, () => this.#checkIdle());
  #activeMs = systemClock.now();
  #probedMs = 0;
  /** The weights of the items sent and not yet read, oldest first. */
  readonly #outstanding: number[] = [];
  #outstandingBytes = 0;
  #sent = 0;
  #finished = false;
  readonly #unread = new Map<number, MessageParts>();
  #unreadBytes = 0;
  #read = 0;
  #uncreditedBytes = 0;
  /** The peer has said its last, so it needs to hear nothing more. */
  #peerFailed = false;

  constructor(private readonly options: PipeOptions) {
    const { target, tenant = "" } = options.fields;
    this.peer = { site: target?.site ?? "", tenant };
    this.peerInstance = options.peerInstance;
    this.#checkIdle();
  }

  /** Aborts when the stream can send no more. */
  get signal(): AbortSignal {
    return this.#stop.signal;
  }

  receive(parts: MessageParts): void {
    const { headers, seq, source } = parts.head.message;
    if (this.peerInstance === undefined) {
      this.peerInstance = headers[FROM_HEADER];
      // The site may have picked the adapter by its capabilities.
      Object.assign(this.options.fields, { target: source, capabilities: undefined });
    }
    if (headers[FROM_HEADER] !== this.peerInstance) {
      const { line, fields, instance } = this.options;
      void refuse(line, { ...fields, instance: headers[FROM_HEADER] }, parts.head.message, instance);
      return;
    }
    const [frame, number] = [headers[FRAME_HEADER], Number(seq ?? 0)];
    this.#activeMs = systemClock.now();
    if (frame === "credit") {
      const newlyRead = number - (this.#sent - this.#outstanding.length);
      for (const weight of this.#outstanding.splice(0, newlyRead)) this.#outstandingBytes -= weight;
    } else if (frame === "error" && number === 0) {
      this.#peerFailed = true;
      this.fail(errorOf(parts));
    } else if (number > this.#read && !this.#unread.has(number)) {
      // A copy, so that a small item does not pin the batch that brought it.
      this.#unread.set(number, { ...parts, body: Buffer.from(parts.body) });
      this.#unreadBytes += weightOf(parts.body);
      if (this.#unreadBytes > MAX_UNREAD_BYTES)
        this.fail(new FairleadError("RESOURCE_EXHAUSTED", `${formatAddress(source)} sent past the stream's window`));
    }
    this.#changed.notify();
  }

  /** Ends the stream on both sides, at once. */
  fail(error: unknown): void {
    if (this.signal.aborted) return;
    this.#stop.abort(error);
    this.#alarm.clear();
    this.#unread.clear();
    this.#changed.notify();
    if (this.#peerFailed || this.#finished || this.peerInstance === undefined) return;
    this.send("error", describeError(error), 0).catch(() => {});
  }

  /** The items that the peer sends, up to its end. */
  async *read(serializer: AnySerializer | undefined): AsyncGenerator<unknown> {
    for (;;) {
      while (!this.#unread.has(this.#read + 1) && !this.signal.aborted) await this.#changed.wait();
      this.signal.throwIfAborted();
      const parts = this.#unread.get(this.#read + 1) as MessageParts;
      const { headers, contentType } = parts.head.message;
      if (headers[FRAME_HEADER] === "end") return;
      if (headers[FRAME_HEADER] === "error") {
        this.#peerFailed = true;
        throw errorOf(parts);
      }
      this.#unread.delete(++this.#read);
      this.#unreadBytes -= weightOf(parts.body);
      this.#uncreditedBytes += weightOf(parts.body);
      this.#activeMs = systemClock.now();
      if (this.#uncreditedBytes >= WINDOW_BYTES / 4) {
        this.#uncreditedBytes = 0;
        this.#post("credit", NO_BYTES, this.#read);
      }
      yield decodeBody(parts.body, contentType, serializer);
    }
  }

  /** Sends the items of `source` no faster than the peer reads them, and then the end. */
  async write(source: AsyncIterable<unknown> | Iterable<unknown>, given: AnySerializer | undefined): Promise<void> {
    for await (const item of source) {
      const serializer = given ?? serializerFor(item);
      const body = encodeBody(item, serializer);
      await this.#room();
      this.#outstanding.push(weightOf(body));
      this.#outstandingBytes += weightOf(body);
      this.#post("data", body, ++this.#sent, serializer.contentType);
    }
    await this.#room();
    await this.send("end", NO_BYTES, this.#sent + 1);
  }

  /** Sends an error that the peer gets after the items before it. */
  async writeError(error: unknown): Promise<void> {
    if (this.signal.aborted || this.#peerFailed) return;
    this.#finished = true;
    await this.send("error", describeError(error), this.#sent + 1);
  }

  /** The stream has run its course, so the peer needs no word of its closing. */
  finish(): void {
    this.#finished = true;
  }

  send(frame: Frame, body: unknown, seq: number, more: Fields = {}): Promise<unknown> {
    const { line, fields, instance, idleTimeoutMs } = this.options;
    const headers = { ...more.headers, [FRAME_HEADER]: frame, [FROM_HEADER]: instance };
    this.#activeMs = systemClock.now();
    const all = { ...fields, ...more, headers, seq: BigInt(seq), instance: this.peerInstance };
    return line.send(all, body, undefined, idleTimeoutMs);
  }

  #post(frame: Frame, body: Uint8Array, seq: number, contentType = ""): void {
    this.send(frame, body, seq, { contentType }).catch((error) => this.fail(error));
  }

  async #room(): Promise<void> {
    const full = (): boolean => this.peerInstance === undefined || this.#outstandingBytes >= WINDOW_BYTES;
    while (full() && !this.signal.aborted) await this.#changed.wait();
    this.signal.throwIfAborted();
  }

  #checkIdle(): void {
    const { idleTimeoutMs, hint } = this.options;
    const nowMs = systemClock.now();
    if (nowMs >= this.#activeMs + idleTimeoutMs) {
      const silence = `nothing moved on the stream for ${formatDuration(idleTimeoutMs)} (idleTimeoutMs)`;
      this.fail(new FairleadError("DEADLINE_EXCEEDED", silence + hint()));
      return;
    }
    if (nowMs - this.#activeMs >= Math.max(FIRST_PROBE_MS, 2 * (this.#probedMs - this.#activeMs))) {
      this.#probedMs = nowMs;
      if (this.peerInstance !== undefined) this.#probe();
    }
    this.#alarm.setBy(Math.min(nowMs + FIRST_PROBE_MS, this.#activeMs + idleTimeoutMs));
  }

  /** A living peer passes over it. If the peer's process has died it cannot be delivered, and its notice ends this side. */
  #probe(): void {
    const { line, fields, probeId: correlationId } = this.options;
    const probe = { ...fields, correlationId, scope: Scope.OTHER, instance: this.peerInstance, requestFeedback: true };
    line.send({ ...probe, headers: { [FRAME_HEADER]: "probe" } }, NO_BYTES, undefined).catch(() => {});
  }
}

/** Answers the acceptance of a stream that is over, or that another instance accepted first. */
export async function refuse(
  line: Line,
  fields: Fields,
  { headers: got, seq }: Message,
  instance: string,
): Promise<void> {
  if (got[FRAME_HEADER] !== "credit" || seq !== 0n) return;
  const headers = { [FRAME_HEADER]: "error", [FROM_HEADER]: instance };
  const error = { name: "AbortError", message: "the stream is over" };
  await line.send({ ...fields, headers, seq: 0n, requestFeedback: false }, error, undefined).catch(() => {});
}

function weightOf(body: Uint8Array): number {
  return body.length + ITEM_BYTES;
}

function errorOf({ head, body }: MessageParts): Error {
  return remoteErrorOf(formatAddress(head.message.source), body);
}
