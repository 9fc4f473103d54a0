import { type Message, Scope } from "../../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { NO_BYTES } from "../../lib/bytes.ts";
import { FairleadError, invalid, messageOf } from "../../lib/errors.ts";
import { DAY_MS } from "../../lib/units.ts";
import { answeredKey } from "../conversations.ts";
import { type MessageOptions, optionFields, type Target, targetFields } from "../envelope.ts";
import { PermanentError } from "../errors.ts";
import type { Route } from "../inbox.ts";
import type { Line } from "../line.ts";
import { answerFields } from "../message.ts";
import { checkNames, wholeNumber } from "../options.ts";
import type { ClientParts } from "../request.ts";
import type { Serializer } from "../serializers.ts";
import type { Delivery } from "../settler.ts";
import { traceHandler } from "../tracing.ts";
import { FRAME_HEADER, FROM_HEADER, Pipe, refuse } from "./pipe.ts";

export type Items<Item> = AsyncIterable<Item> | Iterable<Item>;

export interface StreamOptions<Item = unknown, Reply = unknown>
  extends Pick<MessageOptions<Item>, "serializer" | "headers" | "priority" | "tenant"> {
  replySerializer?: Serializer<Reply, never>;
  /** The stream fails once nothing has moved for this long; a day by default. */
  idleTimeoutMs?: number;
  /** Ends the stream on both sides. */
  signal?: AbortSignal;
}

/** The items that the opener of a stream sends. */
export interface IncomingStream<Item = unknown> extends AsyncIterable<Item> {
  /** The opener, as `<site>/<name>`. */
  readonly source: string;
  readonly tenant: string;
  readonly headers: Readonly<Record<string, string>>;
  /** Aborts when the stream is cancelled, broken or over. */
  readonly signal: AbortSignal;
}

/** An async generator, whose items go back to the opener; or an async function, whose result does, if it has one. */
export type StreamHandler<Item = unknown, Reply = unknown> = (
  stream: IncomingStream<Item>,
) => AsyncIterable<Reply> | Promise<Reply | undefined> | Promise<void>;

export interface StreamHandlerOptions<Item = unknown, Reply = unknown> {
  serializer?: Serializer<Item, never>;
  replySerializer?: Serializer<unknown, Reply>;
  /** How many streams it handles at once; 16 by default. */
  concurrency?: number;
  /** A stream fails once nothing has moved for this long; by default, as long as its opener allows. */
  idleTimeoutMs?: number;
}

const STREAM_OPTIONS = ["serializer", "headers", "priority", "tenant", "replySerializer", "idleTimeoutMs", "signal"];
const OVER = new FairleadError("CANCELLED", "the stream was closed before its end");

/** The opener's side. The stream is over when the other side's items end. */
export async function* openStream(
  { settings, lines, conversations }: ClientParts,
  to: Target,
  items: Items<unknown>,
  options: StreamOptions<never>,
): AsyncGenerator<unknown> {
  checkNames(options, STREAM_OPTIONS);
  if (!isIterable(items) || items instanceof Uint8Array)
    throw invalid("items", "give an array, a generator or a readable stream; put a single item in an array");
  const { signal } = options;
  signal?.throwIfAborted();
  const { headers, ...shared } = optionFields(options);
  const correlationId = conversations.newId();
  const fields = { ...shared, ...targetFields(to), scope: Scope.IN_STREAM, correlationId, requestFeedback: true };
  const line = lines.pick(fields);
  const idleTimeoutMs = wholeNumber("idleTimeoutMs", options.idleTimeoutMs, 1) ?? DAY_MS;
  const { instance } = settings;
  const pipe = new Pipe({
    line,
    fields,
    instance,
    probeId: correlationId,
    idleTimeoutMs,
    hint: () => conversations.hint(line),
  });
  const abort = (): void => pipe.fail(signal?.reason);
  signal?.addEventListener("abort", abort);
  try {
    conversations.add(correlationId, pipe);
    // Reading starts now, so that a source that fails early, as a missing file does, has a listener.
    pipe.write(items, options.serializer ?? settings.serializer).catch((error) => pipe.fail(error));
    await conversations.listen(line, pipe.signal);
    if (!pipe.signal.aborted) pipe.send("open", { idleTimeoutMs }, 0, { headers }).catch((error) => pipe.fail(error));
    yield* pipe.read(options.replySerializer ?? settings.serializer);
    pipe.finish();
  } catch (error) {
    pipe.fail(error);
    throw error;
  } finally {
    pipe.fail(OVER);
    signal?.removeEventListener("abort", abort);
    conversations.remove(correlationId);
  }
}

/** Tells the side that accepted a stream too late that its opener has gone. */
export function refuseStray(message: Message, line: Line, instance: string): void {
  if (message.scope !== Scope.OUT_STREAM) return;
  const fields = { ...answerFields(message), scope: Scope.IN_STREAM, instance: message.headers[FROM_HEADER] };
  void refuse(line, fields, message, instance);
}

/** The side that answers. */
export class StreamRoute implements Route {
  readonly name = "streams";

  constructor(
    private readonly parts: ClientParts,
    private readonly handler: StreamHandler,
    private readonly options: StreamHandlerOptions<unknown, never>,
    readonly concurrency: number,
  ) {}

  wants(message: Message): boolean {
    return message.headers[FRAME_HEADER] === "open";
  }

  /** Closing the client fails its conversations, which are these streams. */
  abort(): void {}

  async run(delivery: Delivery, line: Line): Promise<void> {
    const { settings, conversations } = this.parts;
    const { id, head, body } = delivery.parts;
    const { message } = head;
    const key = answeredKey(message);
    if (conversations.has(key)) return delivery.settle(Outcome.ACK);
    const probeId = conversations.newId();
    const pipe = new Pipe({
      line,
      probeId,
      fields: answerFields(message),
      instance: settings.instance,
      peerInstance: message.headers[FROM_HEADER] ?? "",
      idleTimeoutMs: this.options.idleTimeoutMs ?? openersTimeoutMs(body),
      hint: () => "",
    });
    try {
      conversations.add(key, pipe);
      conversations.add(probeId, pipe);
      await conversations.listen(line, pipe.signal);
      await pipe.send("credit", NO_BYTES, 0);
      delivery.settle(Outcome.ACK);
      await traceHandler(message, id, settings.adapter, () => this.#answer(pipe, message));
    } catch (error) {
      const own = !pipe.signal.aborted && delivery.outcome !== undefined;
      if (own && !(error instanceof PermanentError)) {
        const problem = `a stream from ${formatAddress(message.source)} failed: ${messageOf(error)}`;
        settings.report(new FairleadError("UNKNOWN", problem, { reason: "HANDLER_FAILED", cause: error }));
      }
      if (own) await pipe.writeError(error).catch(() => {});
      else delivery.settle(Outcome.RETRY, messageOf(error));
    } finally {
      pipe.finish();
      pipe.fail(OVER);
      conversations.remove(key);
      conversations.remove(probeId);
    }
  }

  async #answer(pipe: Pipe, { source, tenant, headers }: Message): Promise<void> {
    const { serializer, replySerializer } = this.options;
    const usual = this.parts.settings.serializer;
    const own = Object.entries(headers).filter(([name]) => !name.startsWith(FRAME_HEADER));
    const result = this.handler({
      source: formatAddress(source),
      tenant,
      headers: Object.fromEntries(own),
      signal: pipe.signal,
      [Symbol.asyncIterator]: () => pipe.read(serializer ?? usual),
    });
    const many = Symbol.asyncIterator in Object(result);
    const items = many ? (result as AsyncIterable<unknown>) : [await result].filter((item) => item !== undefined);
    await pipe.write(items, replySerializer ?? usual);
  }
}

function isIterable(items: unknown): boolean {
  return typeof items === "object" && items !== null && (Symbol.asyncIterator in items || Symbol.iterator in items);
}

function openersTimeoutMs(body: Uint8Array): number {
  try {
    const { idleTimeoutMs } = JSON.parse(new TextDecoder().decode(body));
    return Math.min(wholeNumber("idleTimeoutMs", idleTimeoutMs, 1) ?? DAY_MS, 365 * DAY_MS);
  } catch {
    return DAY_MS;
  }
}
