import { Scope } from "../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../lib/address.ts";
import { systemClock } from "../lib/clock.ts";
import { FairleadError } from "../lib/errors.ts";
import type { MessageParts } from "../lib/message/encoding.ts";
import { formatDuration } from "../lib/units.ts";
import type { Conversations } from "./conversations.ts";
import { headOf, MESSAGE_OPTIONS, type MessageOptions, optionFields, type Target, targetFields } from "./envelope.ts";
import { ERROR_HEADER, remoteErrorOf } from "./errors.ts";
import type { ClientSettings, Lines } from "./line.ts";
import { checkNames, wholeNumber } from "./options.ts";
import { decodeBody, encodeBody, type Serializer, serializerFor } from "./serializers.ts";

export interface RequestOptions<Body = unknown, Reply = unknown> extends MessageOptions<Body> {
  /** How long to wait for the reply, which is also the request's TTL; 30 s by default. */
  timeoutMs?: number;
  /** Stops the wait. A request that has left may still be handled. */
  signal?: AbortSignal;
  replySerializer?: Serializer<Reply, never>;
}

/** The parts of a client that requests and streams use. */
export interface ClientParts {
  readonly settings: ClientSettings;
  readonly lines: Lines;
  readonly conversations: Conversations;
}

const REQUEST_OPTIONS = [...MESSAGE_OPTIONS, "timeoutMs", "signal", "replySerializer"];
const DEFAULT_TIMEOUT_MS = 30_000;

export async function request(
  { settings, lines, conversations }: ClientParts,
  to: Target,
  body: unknown,
  options: RequestOptions<never>,
): Promise<unknown> {
  checkNames(options, REQUEST_OPTIONS);
  const { signal, tenant = "" } = options;
  const timeoutMs = wholeNumber("timeoutMs", options.timeoutMs, 1) ?? DEFAULT_TIMEOUT_MS;
  const serializer = options.serializer ?? settings.serializer ?? serializerFor(body);
  const correlationId = conversations.newId();
  const fields = { ...optionFields(options), ...targetFields(to), scope: Scope.REQUEST, correlationId };
  const head = headOf(settings.adapter, { ...fields, requestFeedback: true }, serializer.contentType);
  const bytes = encodeBody(body, serializer);
  const line = lines.pick(fields);
  line.check(fields);
  signal?.throwIfAborted();

  const startedMs = performance.now();
  let cleanUp = (): void => {};
  const reply = await new Promise<MessageParts>((receive, fail) => {
    const { target } = head.message;
    conversations.add(correlationId, { peer: { site: target?.site ?? "", tenant }, receive, fail });
    const listening = conversations.isListening(line) ? undefined : new AbortController();
    const abort = (): void => fail(signal?.reason);
    const cancel = systemClock.after(timeoutMs, () => {
      const silence = `no reply from ${formatAddress(target)} within ${formatDuration(timeoutMs)}`;
      fail(new FairleadError("DEADLINE_EXCEEDED", silence + conversations.hint(line)));
    });
    signal?.addEventListener("abort", abort);
    cleanUp = () => {
      cancel();
      listening?.abort();
      signal?.removeEventListener("abort", abort);
      conversations.remove(correlationId);
    };
    const send = async (): Promise<void> => {
      const kept = listening ? Buffer.from(bytes) : bytes;
      if (listening) await conversations.listen(line, listening.signal);
      const leftMs = Math.max(1, Math.ceil(timeoutMs - (performance.now() - startedMs)));
      if (!listening?.signal.aborted) await line.publish(head, kept, leftMs, 0);
    };
    send().catch(fail);
  }).finally(() => cleanUp());

  const { headers, source, contentType } = reply.head.message;
  const errorName = headers[ERROR_HEADER];
  if (errorName !== undefined) throw remoteErrorOf(formatAddress(source), reply.body, errorName);
  return decodeBody(reply.body, contentType, options.replySerializer ?? settings.serializer);
}
