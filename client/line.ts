import type { Message } from "../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../lib/address.ts";
import { FairleadError, invalid, quote } from "../lib/errors.ts";
import { Head } from "../lib/message/head.ts";
import { TopicMatcher } from "../lib/topics.ts";
import { type Fields, headOf } from "./envelope.ts";
import { Sender } from "./sender.ts";
import { type AnySerializer, encodeBody, serializerFor } from "./serializers.ts";
import { traceSend } from "./tracing.ts";
import { type Connection, OPEN, type Receipt, type Transport } from "./transports/transport.ts";

/** What the parts of one client share. */
export interface ClientSettings {
  readonly adapter: string;
  /** Names this running copy of the adapter. */
  readonly instance: string;
  readonly serializer: AnySerializer | undefined;
  readonly prefetch: number;
  readonly leaseMs: number;
  readonly retryForMs: number;
  /** Tells the user of a problem that has no call to fail. */
  report(error: Error): void;
}

/** One transport of a client. */
export class Line {
  readonly connection: Connection;
  readonly sender: Sender;

  constructor(
    transport: Transport,
    private readonly settings: ClientSettings,
  ) {
    this.connection = transport[OPEN](settings.adapter);
    this.sender = new Sender(this.connection, settings.retryForMs);
  }

  /** Throws unless this transport can carry a message with these fields. */
  check({ idempotencyKey, orderKey }: Pick<Fields, "idempotencyKey" | "orderKey">): void {
    if (idempotencyKey) this.connection.require?.("idempotencyKey");
    if (orderKey) this.connection.require?.("orderKey");
  }

  /** Sends a message whose head is not worth keeping. */
  async send(fields: Fields, body: unknown, given: AnySerializer | undefined, ttlMs?: number): Promise<Receipt> {
    const serializer = given ?? serializerFor(body);
    this.check(fields);
    const head = headOf(this.settings.adapter, fields, serializer.contentType);
    return this.publish(head, encodeBody(body, serializer), ttlMs, 0);
  }

  /** Every outgoing message passes here. */
  publish(head: Head, body: Uint8Array, ttlMs: number | undefined, delayMs: number): Promise<Receipt> {
    const { message } = head;
    const trace = traceSend(message, this.settings.adapter);
    if (trace === undefined) return this.sender.send({ id: "", head, body, ttlMs, delayMs });
    const traced = Head.of({ ...message, headers: { ...message.headers, ...trace.headers } });
    const sent = new Promise<Receipt>((resolve) =>
      resolve(this.sender.send({ id: "", head: traced, body, ttlMs, delayMs })),
    );
    return sent.then(
      (receipt) => {
        trace.stored(receipt.id);
        return receipt;
      },
      (error) => {
        trace.failed(error);
        throw error;
      },
    );
  }
}

const TOPIC = "topic:";

/** A client's transports, and the patterns that pick among them. */
export class Lines {
  readonly all: Line[];
  readonly #routes: { pattern: string; matches(destination: string): boolean; line: Line }[];

  constructor(given: Transport | Record<string, Transport>, settings: ClientSettings) {
    const routes = isTransport(given) ? [["*", given] as const] : Object.entries(Object(given));
    if (routes.length === 0 || !routes.every(([, transport]) => isTransport(transport)))
      throw invalid("transport", "give grpc(), amqp() or a MemoryMesh's at(), or an object of them by target pattern");
    const lines = new Map<unknown, Line>();
    this.#routes = routes.map(([pattern, transport]) => {
      const line = lines.get(transport) ?? new Line(transport as Transport, settings);
      lines.set(transport, line);
      return { pattern, matches: matcherOf(pattern), line };
    });
    this.all = [...lines.values()];
  }

  pick({ target, broadcast }: Pick<Message | Fields, "target" | "broadcast">): Line {
    const destination = broadcast ? TOPIC + broadcast.topic : `${target?.site}/${target?.adapter ?? ""}`;
    const line = this.#routes.find(({ matches }) => matches(destination))?.line;
    if (line !== undefined) return line;
    const patterns = this.#routes.map(({ pattern }) => quote(pattern)).join(", ");
    const shown = broadcast ? destination : formatAddress({ site: target?.site ?? "", adapter: target?.adapter ?? "" });
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `no transport is for ${quote(shown)}: it matches none of ${patterns}; add a pattern for it, or "*"`,
      { reason: "NO_TRANSPORT" },
    );
  }
}

function isTransport(value: unknown): value is Transport {
  return OPEN in Object(value);
}

/** `topic:` starts a topic pattern. In any other, `*` stands for any text. */
function matcherOf(pattern: string): (destination: string) => boolean {
  if (pattern === "*") return () => true;
  if (pattern.startsWith(TOPIC)) {
    const topics = new TopicMatcher<true>().add(pattern.slice(TOPIC.length), true);
    return (destination) => destination.startsWith(TOPIC) && topics.match(destination.slice(TOPIC.length)).size > 0;
  }
  const literals = pattern.split("*").map((part) => part.replace(/[^\w]/g, "\\$&"));
  const address = new RegExp(`^${literals.join(".*")}$`, "s");
  return (destination) => !destination.startsWith(TOPIC) && address.test(destination);
}
