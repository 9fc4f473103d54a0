import {
  type Message as WireMessage,
  type Notice as WireNotice,
  Priority as WirePriority,
  Scope as WireScope,
} from "../gen/fairlead/v1/message_pb.ts";
import { Outcome } from "../gen/fairlead/v1/router_pb.ts";
import { formatAddress } from "../lib/address.ts";
import { FairleadError } from "../lib/errors.ts";
import { MAX_WAIT_MS } from "../lib/inboxes/shared-inbox.ts";
import { perHead } from "../lib/message/head.ts";
import { causeName } from "../lib/routing/notice.ts";
import {
  type Fields,
  MESSAGE_OPTIONS,
  type MessageOptions,
  optionFields,
  type Priority,
  type Scope,
} from "./envelope.ts";
import type { FailureCause } from "./errors.ts";
import type { Line } from "./line.ts";
import { checkNames, wholeNumber } from "./options.ts";
import type { AnySerializer } from "./serializers.ts";
import type { Delivery } from "./settler.ts";
import type { Receipt } from "./transports/transport.ts";

/** A delivered message. Text that the sender left out is empty. */
export interface Message<Body = unknown> {
  /** The same on every redelivery. */
  readonly id: string;
  readonly body: Body;
  /** The sender, as `<site>/<name>`. */
  readonly source: string;
  readonly topic: string;
  readonly scope: Scope | undefined;
  readonly headers: Readonly<Record<string, string>>;
  readonly priority: Priority;
  readonly contentType: string;
  readonly messageId: string;
  readonly correlationId: string;
  readonly orderKey: string;
  readonly seq: number | undefined;
  /** At the cloud, the fleet that it came from. */
  readonly tenant: string;
  /** What was left of its TTL when it arrived. */
  readonly ttlMs: number | undefined;
  /** A consumer may have seen it before. */
  readonly redelivered: boolean;
  /** Which try this is, from 1. */
  readonly attempt: number;
  /** Aborts when the handler's `timeoutMs` runs out, or the client is closed under it. */
  readonly signal: AbortSignal;

  /** Done. Like `retry`, `reject` and `extend`, it gives false if the message had already gone back to its inbox. */
  ack(): Promise<boolean>;
  /** Failed for now: it comes again after `delayMs` or the site's backoff, until its attempts are used up. */
  retry(reason?: string, delayMs?: number): Promise<boolean>;
  /** Failed for good: it goes to the ledger. */
  reject(reason?: string): Promise<boolean>;
  /** Starts its lease again. Only a manual handler needs to. */
  extend(leaseMs?: number): Promise<boolean>;
  /** Answers its sender under its correlation id, in place of the handler's return value. */
  reply<Reply>(body: Reply, options?: MessageOptions<Reply>): Promise<Receipt>;
}

/** Says that a message sent with `feedback` failed. */
export interface Notice {
  readonly cause: FailureCause;
  readonly detail: string;
  /** The site where it failed, whose ledger holds it. */
  readonly site: string;
  /** The failed message's id, as in its receipt; its `messageId`; and its target. */
  readonly id: string;
  readonly messageId: string;
  readonly target: string;
}

export function noticeOf(notice: WireNotice): Notice {
  const { cause, detail, site, originalId: id, originalMessageId: messageId, originalTarget } = notice;
  return {
    cause: causeName(cause) as FailureCause,
    detail,
    site,
    id,
    messageId,
    target: formatAddress(originalTarget),
  };
}

/** How to answer a message: back to its sender, at its priority and under its correlation id. */
export function answerFields({ source, tenant, priority, correlationId, scope }: WireMessage): Fields {
  const answering = scope === WireScope.IN_STREAM ? WireScope.OUT_STREAM : WireScope.RESPONSE;
  return { target: source, tenant, priority, correlationId, scope: answering };
}

const sharedOf = perHead(({ message }) => ({
  source: formatAddress(message.source),
  scope: (message.scope === WireScope.UNSPECIFIED ? undefined : (WireScope[message.scope] ?? "UNKNOWN")) as Scope,
  headers: Object.freeze({ ...message.headers }),
}));

export class Received<Body> implements Message<Body> {
  readonly id: string;
  readonly source: string;
  readonly topic: string;
  readonly scope: Scope | undefined;
  readonly headers: Readonly<Record<string, string>>;
  readonly priority: Priority;
  readonly contentType: string;
  readonly messageId: string;
  readonly correlationId: string;
  readonly orderKey: string;
  readonly seq: number | undefined;
  readonly tenant: string;
  readonly ttlMs: number | undefined;
  readonly redelivered: boolean;
  readonly attempt: number;
  readonly #delivery: Delivery;
  readonly #line: Line;
  readonly #replySerializer: AnySerializer | undefined;
  #stop: AbortController | undefined;
  #reply: { body: unknown; stored: Promise<Receipt> } | undefined;
  #declined = false;

  constructor(
    readonly body: Body,
    delivery: Delivery,
    line: Line,
    replySerializer: AnySerializer | undefined,
  ) {
    const { id, head, ttlMs } = delivery.parts;
    const { message } = head;
    const shared = sharedOf(head);
    this.id = id;
    this.source = shared.source;
    this.topic = message.broadcast?.topic ?? "";
    this.scope = shared.scope;
    this.headers = shared.headers;
    this.priority =
      message.priority === WirePriority.HIGH ? "high" : message.priority === WirePriority.LOW ? "low" : "normal";
    this.contentType = message.contentType;
    this.messageId = message.messageId;
    this.correlationId = message.correlationId;
    this.orderKey = message.orderKey;
    this.seq = message.seq === undefined ? undefined : Number(message.seq);
    this.tenant = message.tenant;
    this.ttlMs = ttlMs;
    this.redelivered = delivery.arrival.redelivered;
    this.attempt = delivery.arrival.attempt;
    this.#delivery = delivery;
    this.#line = line;
    this.#replySerializer = replySerializer;
  }

  get signal(): AbortSignal {
    this.#stop ??= new AbortController();
    return this.#stop.signal;
  }

  /** The last reply that its handler made. */
  get replied(): { body: unknown; stored: Promise<Receipt> } | undefined {
    return this.#reply;
  }

  /** Its handler retried or rejected it. */
  get declined(): boolean {
    return this.#declined;
  }

  abort(reason: Error): void {
    this.#stop ??= new AbortController();
    this.#stop.abort(reason);
  }

  ack(): Promise<boolean> {
    return this.#settle(Outcome.ACK);
  }

  retry(reason?: string, delayMs?: number): Promise<boolean> {
    return this.#settle(Outcome.RETRY, reason, wholeNumber("delayMs", delayMs, 0, MAX_WAIT_MS));
  }

  reject(reason?: string): Promise<boolean> {
    return this.#settle(Outcome.REJECT, reason);
  }

  async extend(leaseMs?: number): Promise<boolean> {
    this.#line.connection.require?.("leases");
    return this.#delivery.extend(wholeNumber("leaseMs", leaseMs, 1, MAX_WAIT_MS));
  }

  reply<Reply>(body: Reply, options: MessageOptions<Reply> = {}): Promise<Receipt> {
    this.#reply = { body, stored: this.#send(body, options) };
    return this.#reply.stored;
  }

  async #send<Reply>(body: Reply, options: MessageOptions<Reply>): Promise<Receipt> {
    checkNames(options, MESSAGE_OPTIONS);
    const { message } = this.#delivery.parts.head;
    if (message.notice !== undefined) throw new FairleadError("FAILED_PRECONDITION", "a notice cannot be answered");
    const own = Object.entries(optionFields(options)).filter(([, value]) => value !== undefined);
    const fields = { ...answerFields(message), ...Object.fromEntries(own) };
    // A caller that waits in memory has gone once its request's TTL has passed.
    const ttlMs = this.correlationId.startsWith("@") && this.ttlMs !== undefined ? this.ttlMs + 1000 : undefined;
    return this.#line.send(fields, body, options.serializer ?? this.#replySerializer, ttlMs);
  }

  #settle(outcome: Outcome, reason?: string, delayMs?: number): Promise<boolean> {
    if (this.#delivery.outcome === undefined) this.#declined = outcome !== Outcome.ACK;
    this.#delivery.settle(outcome, reason === undefined ? undefined : String(reason), delayMs);
    return this.#delivery.confirmed();
  }
}
