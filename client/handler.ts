import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import { formatAddress } from "../lib/address.ts";
import { FairleadError, messageOf } from "../lib/errors.ts";
import { MAX_WAIT_MS } from "../lib/inboxes/shared-inbox.ts";
import { logIdsOf } from "../lib/tracing/ids.ts";
import { describeError, ERROR_HEADER, PermanentError, RetryableError } from "./errors.ts";
import type { ClientSettings, Line } from "./line.ts";
import { type Message, noticeOf, Received } from "./message.ts";
import { decodeBody, json, type Serializer } from "./serializers.ts";
import type { Delivery } from "./settler.ts";
import { traceHandler } from "./tracing.ts";
import { within } from "./within.ts";

/** Returning acknowledges the message, and what is returned answers a request. Throwing retries it. */
export type Handler<Body = unknown, Reply = unknown> = (message: Message<Body>) => Reply | Promise<Reply>;

export interface HandlerOptions<Body = unknown, Reply = unknown> {
  /** Default: the client's; or by content type, JSON parsed, text as a string and anything else as bytes. */
  serializer?: Serializer<Body, never>;
  replySerializer?: Serializer<unknown, Reply>;
  /** How many messages it handles at once. The default, 1, keeps their order. */
  concurrency?: number;
  /** `manual` leaves `ack`, `reply` and `extend` to the handler, which may call them after it has returned. */
  ack?: "auto" | "manual";
  /** A call that takes longer counts as having thrown. Default: no limit. */
  timeoutMs?: number;
}

export const HANDLER_OPTIONS = ["serializer", "replySerializer", "concurrency", "ack", "timeoutMs"];

/** Runs one user's handler on deliveries, and turns what it does into outcomes and replies. */
export class HandlerRunner {
  readonly #running = new Set<Received<unknown>>();

  constructor(
    private readonly handler: Handler,
    private readonly options: HandlerOptions<unknown, never>,
    private readonly settings: ClientSettings,
  ) {}

  /** It never rejects. */
  async run(delivery: Delivery, line: Line): Promise<void> {
    const { options, settings } = this;
    const { id, head, body } = delivery.parts;
    const { notice, contentType } = head.message;
    let message: Received<unknown>;
    try {
      const value = notice
        ? noticeOf(notice)
        : decodeBody(body, contentType, options.serializer ?? settings.serializer);
      message = new Received(value, delivery, line, options.replySerializer ?? settings.serializer);
    } catch (error) {
      const problem = `rejected ${id} from ${formatAddress(head.message.source)}: ${messageOf(error)}`;
      settings.report(new FairleadError("INVALID_ARGUMENT", problem, { reason: "UNDECODABLE", cause: error }));
      return delivery.settle(Outcome.REJECT, messageOf(error));
    }
    delivery.renewed = options.ack !== "manual";
    this.#running.add(message);
    try {
      await traceHandler(head.message, id, settings.adapter, () => this.#call(message, delivery));
    } catch (error) {
      await this.#recover(message, delivery, error);
    }
    this.#running.delete(message);
  }

  abort(reason: Error): void {
    for (const message of this.#running) message.abort(reason);
  }

  async #call(message: Received<unknown>, delivery: Delivery): Promise<void> {
    const { ack, timeoutMs } = this.options;
    const result = await within(
      timeoutMs,
      "the handler",
      (reason) => message.abort(reason),
      () => this.handler(message),
    );
    if (ack === "manual" || delivery.outcome !== undefined) return;
    const reply = message.replied?.stored ?? (message.scope === "REQUEST" ? message.reply(result) : undefined);
    if (reply !== undefined) await reply;
    delivery.settle(Outcome.ACK);
  }

  async #recover(message: Received<unknown>, delivery: Delivery, error: unknown): Promise<void> {
    const reason = messageOf(error);
    if (error instanceof RetryableError) {
      const { delayMs } = error;
      const waitMs = delayMs === undefined ? undefined : Math.min(Math.max(Math.ceil(delayMs) || 0, 0), MAX_WAIT_MS);
      return delivery.settle(Outcome.RETRY, reason, waitMs);
    }
    const permanent = error instanceof PermanentError;
    if (!permanent) {
      const { correlationId, traceId } = logIdsOf(delivery.parts.head.message);
      const ids = `${correlationId ? `, correlation ${correlationId}` : ""}${traceId ? `, trace ${traceId}` : ""}`;
      const problem = `a handler failed on ${message.id} from ${message.source} (attempt ${message.attempt}${ids}): ${reason}`;
      this.settings.report(new FairleadError("UNKNOWN", problem, { reason: "HANDLER_FAILED", cause: error }));
    }
    if (message.scope !== "REQUEST" || delivery.outcome !== undefined)
      return delivery.settle(permanent ? Outcome.REJECT : Outcome.RETRY, reason);
    try {
      const described = describeError(error);
      await message.reply(described, { serializer: json(), headers: { [ERROR_HEADER]: described.name } });
      delivery.settle(Outcome.ACK);
    } catch {
      delivery.settle(Outcome.RETRY, reason);
    }
  }
}
