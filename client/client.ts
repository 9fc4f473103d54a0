import { randomBytes } from "node:crypto";
import type { Message as WireMessage } from "../gen/fairlead/v1/message_pb.ts";
import { checkAdapterName } from "../lib/address.ts";
import { FairleadError, invalid, printable, quote } from "../lib/errors.ts";
import { MAX_WAIT_MS } from "../lib/inboxes/shared-inbox.ts";
import type { InboxKind } from "../lib/routing/queue.ts";
import { TopicMatcher } from "../lib/topics.ts";
import { Conversations } from "./conversations.ts";
import type { BroadcastOptions, SendOptions, Target } from "./envelope.ts";
import { closedError } from "./errors.ts";
import { HANDLER_OPTIONS, type Handler, type HandlerOptions, HandlerRunner } from "./handler.ts";
import { Inbox, type Route, type Subscription } from "./inbox.ts";
import { type ClientSettings, Lines } from "./line.ts";
import type { Notice } from "./message.ts";
import { checkNames, checkText, oneOf, wholeNumber } from "./options.ts";
import { Publisher } from "./publisher.ts";
import { type ClientParts, type RequestOptions, request } from "./request.ts";
import type { Serializer } from "./serializers.ts";
import { isFrame } from "./streams/pipe.ts";
import {
  type Items,
  openStream,
  refuseStray,
  type StreamHandler,
  type StreamHandlerOptions,
  type StreamOptions,
  StreamRoute,
} from "./streams/streams.ts";
import { grpc } from "./transports/grpc.ts";
import type { Receipt, Transport } from "./transports/transport.ts";

export interface ClientOptions {
  /** Default: `grpc()`. With several, by target pattern, the first that matches carries a message. */
  transport?: Transport | Record<string, Transport>;
  /** For every call that names none. */
  serializer?: Serializer<unknown, never>;
  /** How many unsettled messages it may hold from each inbox; 100 by default. */
  prefetch?: number;
  /** How long the site waits for word of a message before it counts a failed attempt; 30 s by default. */
  leaseMs?: number;
  /** How long a send is retried while the site does not answer; 30 s by default. */
  retryForMs?: number;
  /** Told of what has no call to fail: an inbox that cannot be read, a handler's error. Default: standard error. */
  onError?(error: Error): void;
}

/** Makes a client for a registered adapter. It connects when first used, and again whenever it has to. */
export function connect(adapter: string, options: ClientOptions = {}): Client {
  return new Client(adapter, options);
}

/** One running copy of an adapter. */
export class Client {
  readonly #parts: ClientParts;
  readonly #publisher: Publisher;
  readonly #inboxes: Record<InboxKind, Inbox>;
  #drained: Promise<void> | undefined;
  #closed: Promise<void> | undefined;

  constructor(
    readonly adapter: string,
    options: ClientOptions,
  ) {
    const settings = settingsOf(adapter, options);
    const lines = new Lines(options.transport ?? grpc(), settings);
    if (options.leaseMs !== undefined) for (const line of lines.all) line.connection.require?.("leases");
    const conversations = new Conversations(settings);
    conversations.onStray = (message, line) => refuseStray(message, line, settings.instance);
    const inbox = (kind: InboxKind): Inbox => new Inbox(kind, lines.all, conversations, settings);
    this.#parts = { settings, lines, conversations };
    this.#publisher = new Publisher(lines, settings);
    this.#inboxes = { direct: inbox("direct"), broadcast: inbox("broadcast"), feedback: inbox("feedback") };
  }

  /** Resolves once this site has stored the message. Sends keep their order, and share batches unless awaited. */
  send<Body>(to: Target, body: Body, options?: SendOptions<Body>): Promise<Receipt> {
    return this.#publisher.send(to, body, options);
  }

  /** Sends to every adapter in reach that subscribes to the topic. */
  broadcast<Body>(topic: string, body: Body, options: BroadcastOptions<Body>): Promise<Receipt> {
    return this.#publisher.broadcast(topic, body, options);
  }

  /** Resolves with the reply's body. Rejects with a RemoteError, a DeliveryError, or the code DEADLINE_EXCEEDED. */
  request<Reply = unknown, Body = unknown>(
    to: Target,
    body: Body,
    options: RequestOptions<Body, Reply> = {},
  ): Promise<Reply> {
    return request(this.#parts, to, body, options) as Promise<Reply>;
  }

  /** Sends `items` in order, and gives what comes back. It starts when the result is iterated. */
  stream<Reply = unknown, Item = unknown>(
    to: Target,
    items: Items<Item>,
    options: StreamOptions<Item, Reply> = {},
  ): AsyncGenerator<Reply> {
    return openStream(this.#parts, to, items, options) as AsyncGenerator<Reply>;
  }

  /** Handles the messages and requests of the direct inbox. */
  handle<Body = unknown, Reply = unknown>(
    handler: Handler<Body, Reply>,
    options?: HandlerOptions<Body, Reply>,
  ): Subscription {
    return this.#handle("direct", "direct messages", (message) => !isFrame(message), handler, options);
  }

  /** Handles the broadcasts whose topic matches, unless an earlier pattern took them. */
  subscribe<Body = unknown>(pattern: string, handler: Handler<Body>, options?: HandlerOptions<Body>): Subscription {
    const topics = new TopicMatcher<true>().add(checkText("pattern", pattern), true);
    const wants = ({ broadcast }: WireMessage): boolean => topics.match(broadcast?.topic ?? "").size > 0;
    return this.#handle("broadcast", `the pattern ${quote(pattern)}`, wants, handler, options);
  }

  /** Handles the notices about failed messages that were sent with `feedback`. */
  handleNotices(
    handler: Handler<Notice>,
    options?: Pick<HandlerOptions, "concurrency" | "ack" | "timeoutMs">,
  ): Subscription {
    return this.#handle("feedback", "notices", () => true, handler, options);
  }

  /** Answers the streams that others open. */
  handleStreams<Item = unknown, Reply = unknown>(
    handler: StreamHandler<Item, Reply>,
    options: StreamHandlerOptions<Item, Reply> = {},
  ): Subscription {
    checkNames(options, ["serializer", "replySerializer", "concurrency", "idleTimeoutMs"]);
    wholeNumber("idleTimeoutMs", options.idleTimeoutMs, 1);
    const concurrency = wholeNumber("concurrency", options.concurrency, 1) ?? 16;
    return this.#add("direct", handler, new StreamRoute(this.#parts, handler as StreamHandler, options, concurrency));
  }

  /** Lets running handlers, requests, streams and sends finish, and then closes. Never await it inside a handler. */
  drain(): Promise<void> {
    this.#drained ??= this.#drain();
    return this.#drained;
  }

  /** Fails open requests and streams, and gives back unsettled messages. Waiting sends get one try. */
  close(): Promise<void> {
    this.#closed ??= this.#close();
    return this.#closed;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.drain();
  }

  async #drain(): Promise<void> {
    const { lines, conversations } = this.#parts;
    await Promise.all(Object.values(this.#inboxes).map((inbox) => inbox.drain()));
    await conversations.idle();
    await Promise.all(lines.all.map(({ sender }) => sender.idle()));
    await this.close();
  }

  async #close(): Promise<void> {
    const { lines, conversations } = this.#parts;
    await Promise.all([
      conversations.close(),
      ...Object.values(this.#inboxes).map((inbox) => inbox.close()),
      ...lines.all.map(({ sender }) => sender.close()),
    ]);
    await Promise.all(lines.all.map(({ connection }) => connection.close()));
  }

  #handle<Body>(
    kind: InboxKind,
    name: string,
    wants: Route["wants"],
    handler: Handler<Body>,
    options: HandlerOptions<unknown, never> = {},
  ): Subscription {
    const { settings } = this.#parts;
    checkNames(options, HANDLER_OPTIONS);
    oneOf("ack", options.ack, { auto: true, manual: true });
    wholeNumber("timeoutMs", options.timeoutMs, 1);
    const concurrency = wholeNumber("concurrency", options.concurrency, 1) ?? 1;
    if (concurrency > settings.prefetch)
      throw invalid("concurrency", `${concurrency} is over the client's prefetch of ${settings.prefetch}; raise that`);
    const runner = new HandlerRunner(handler as Handler, options, settings);
    const route = { name, concurrency, wants, run: runner.run.bind(runner), abort: runner.abort.bind(runner) };
    return this.#add(kind, handler, route);
  }

  #add(kind: InboxKind, handler: unknown, route: Route): Subscription {
    if (this.#drained !== undefined || this.#closed !== undefined) throw closedError();
    if (typeof handler !== "function") throw invalid("handler", "give a function");
    if (!this.#inboxes[kind].has(route.name)) return this.#inboxes[kind].add(route);
    const problem = `this client already has a handler for ${route.name}; drain it first, or raise its concurrency`;
    throw new FairleadError("ALREADY_EXISTS", problem);
  }
}

function settingsOf(adapter: string, options: ClientOptions): ClientSettings {
  checkAdapterName(checkText("adapter", adapter), "cloud", "adapter");
  checkNames(options, ["transport", "serializer", "prefetch", "leaseMs", "retryForMs", "onError"]);
  const warn = ({ message }: Error): void => console.error(printable(`fairlead: ${adapter}: ${message}`));
  return {
    adapter,
    instance: randomBytes(9).toString("base64url"),
    serializer: options.serializer,
    prefetch: wholeNumber("prefetch", options.prefetch, 1, 10_000) ?? 100,
    leaseMs: wholeNumber("leaseMs", options.leaseMs, 100, MAX_WAIT_MS) ?? 30_000,
    retryForMs: wholeNumber("retryForMs", options.retryForMs, 0) ?? 30_000,
    report(error) {
      try {
        (options.onError ?? warn)(error);
      } catch {
        warn(error);
      }
    },
  };
}
