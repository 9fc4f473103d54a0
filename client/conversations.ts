import { type Message, Scope } from "../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import { FairleadError, messageOf } from "../lib/errors.ts";
import { isOutage } from "../lib/grpc/client.ts";
import type { MessageParts } from "../lib/message/encoding.ts";
import type { InboxKind } from "../lib/routing/queue.ts";
import { Signal } from "../lib/signal.ts";
import { closedError, DeliveryError } from "./errors.ts";
import { Intake } from "./intake.ts";
import type { ClientSettings, Line } from "./line.ts";
import { noticeOf } from "./message.ts";
import type { Delivery } from "./settler.ts";

/** A request or a stream that waits for messages from one site. */
export interface Conversation {
  readonly peer: { site: string; tenant: string };
  receive(parts: MessageParts): void;
  fail(error: Error): void;
}

/** Replies are taken at once, so this only has to cover those on their way to being acknowledged. */
const PREFETCH = 1000;
const LEASE_MS = 60_000;
const MAX_CONVERSATIONS = 100_000;

/** How the side that answers a stream files it. Correlation ids are the opener's, so two openers' may be equal. */
export function answeredKey({ source, tenant, correlationId }: Message): string {
  return JSON.stringify([source?.site, source?.adapter, tenant, correlationId]);
}

/**
 * What comes for this one instance: replies, parts of streams, and notices about them. They have consumers of their
 * own, so that a handler that is busy, or itself waits for a reply, never holds one up.
 */
export class Conversations {
  /** Told of a message whose conversation is over. */
  onStray: (message: Message, line: Line) => void = () => {};
  readonly #open = new Map<string, Conversation>();
  readonly #intakes = new Map<Line, { replies: Intake; notices: Intake }>();
  readonly #emptied = new Signal();
  #count = 0;
  #closed = false;

  constructor(private readonly settings: ClientSettings) {}

  /** A correlation id that brings its answers to this instance. */
  newId(): string {
    return `@${this.settings.instance}/${(++this.#count).toString(36)}`;
  }

  has(key: string): boolean {
    return this.#open.has(key);
  }

  add(key: string, conversation: Conversation): void {
    if (this.#closed) throw closedError();
    if (this.#open.size >= MAX_CONVERSATIONS) {
      const problem = `${MAX_CONVERSATIONS} requests and streams are open; await some before making more`;
      throw new FairleadError("RESOURCE_EXHAUSTED", problem, { reason: "TOO_MANY_REQUESTS" });
    }
    this.#open.set(key, conversation);
  }

  remove(key: string): void {
    if (this.#open.delete(key) && this.#open.size === 0) this.#emptied.notify();
  }

  /** Whether `listen` has nothing to wait for. */
  isListening(line: Line): boolean {
    return this.#intakes.get(line)?.replies.isOpen === true && line.connection.checkReplies === undefined;
  }

  /** Resolves once answers can reach this instance through `line`, or `signal` aborts. Throws if they never could. */
  async listen(line: Line, signal: AbortSignal): Promise<void> {
    if (this.#closed) throw closedError();
    await line.connection.checkReplies?.().catch((error) => (isOutage(error) ? undefined : Promise.reject(error)));
    if (this.#closed) throw closedError();
    const intakes = this.#intakes.get(line) ?? {
      replies: this.#intake(line, "direct"),
      notices: this.#intake(line, "feedback"),
    };
    this.#intakes.set(line, intakes);
    try {
      await intakes.replies.opened(signal);
    } catch (error) {
      if (!(error instanceof FairleadError) || error.reason === "CLOSED") throw error;
      throw new FairleadError(error.code, `answers cannot reach ${this.settings.adapter}: ${error.message}`, error);
    }
  }

  /** What may explain a silence, to end an error's message with. */
  hint(line: Line): string {
    const { replies, notices } = this.#intakes.get(line) ?? {};
    if (replies?.failure !== undefined) return `: ${messageOf(replies.failure)}`;
    if (notices?.failure === undefined) return "";
    return `; to learn of a failed delivery at once, set Direct.EnableFeedback in the file of ${this.settings.adapter}`;
  }

  deliver(delivery: Delivery, line: Line): void {
    const { message } = delivery.parts.head;
    const { notice, scope, correlationId } = message;
    const conversation = this.#open.get(scope === Scope.IN_STREAM ? answeredKey(message) : correlationId);
    if (conversation === undefined || scope === Scope.OTHER) {
      this.onStray(message, line);
    } else if (notice !== undefined) {
      const { cause, detail, site } = noticeOf(notice);
      conversation.fail(new DeliveryError(cause, detail, site));
    } else if (isFrom(conversation.peer, message)) {
      conversation.receive(delivery.parts);
    } else {
      delivery.settle(Outcome.REJECT, "it answers a message that was sent to another site");
    }
    delivery.settle(Outcome.ACK);
  }

  async idle(): Promise<void> {
    while (this.#open.size > 0) await this.#emptied.wait();
  }

  async close(): Promise<void> {
    this.#closed = true;
    for (const conversation of this.#open.values()) conversation.fail(closedError());
    this.#open.clear();
    this.#emptied.notify();
    await Promise.all(
      [...this.#intakes.values()].flatMap(({ replies, notices }) => [replies.close(), notices.close()]),
    );
  }

  /** Its failures reach the user through the conversations that they hold up. */
  #intake(line: Line, inbox: InboxKind): Intake {
    const { instance } = this.settings;
    const options = { inbox, prefetch: PREFETCH, leaseMs: LEASE_MS, instance, instanceOnly: true };
    return new Intake(
      line.connection,
      options,
      (delivery) => this.deliver(delivery, line),
      () => {},
    );
  }
}

/** So that no other vessel or tenant can answer by guessing a correlation id. */
function isFrom(peer: Conversation["peer"], { source, tenant }: Message): boolean {
  return source?.site === peer.site && (peer.site === "cloud" || tenant === "" || tenant === peer.tenant);
}
