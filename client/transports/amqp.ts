import { FairleadError, invalid } from "../../lib/errors.ts";
import { MAX_WAIT_MS } from "../../lib/inboxes/shared-inbox.ts";
import { checkNames, wholeNumber } from "../options.ts";
import { type Connection, type Feature, OPEN, type Transport } from "./transport.ts";

export interface AmqpOptions {
  /** The site's RabbitMQ, or the nodes of its cluster. For `amqps://`, add `?cacertfile=FILE`. */
  url: string | string[];
  /** RabbitMQ counts no attempts, so the client does: 5 by default. */
  maxAttempts?: number;
  /** The wait before a second try, which doubles with each one after; 1 s by default. */
  retryBackoffMs?: number;
}

const LACKS: Record<Feature, string> = {
  idempotencyKey: "it cannot refuse a key that is reused with other content",
  orderKey: "RabbitMQ does not keep a key's messages to one consumer at a time",
  leases: "RabbitMQ has one consumer_timeout for all messages, which a consumer cannot set or extend",
};

/** Reaches a site through its RabbitMQ, by Drex's exchange, queues and headers. */
export function amqp(options: AmqpOptions): Transport {
  checkNames(Object(options), ["url", "maxAttempts", "retryBackoffMs"]);
  const urls = [options?.url].flat();
  // The URL is never echoed: it may hold a password.
  if (urls.length === 0 || !urls.every((url) => URL.canParse(url) && /^amqps?:\/\/./.test(url)))
    throw invalid("url", "this is not an amqp:// or amqps:// URL; write it like amqp://127.0.0.1:5672");
  const rules = {
    maxAttempts: wholeNumber("maxAttempts", options.maxAttempts, 1, 100) ?? 5,
    retryBackoffMs: wholeNumber("retryBackoffMs", options.retryBackoffMs, 1, MAX_WAIT_MS) ?? 1000,
  };
  return {
    [OPEN](adapter): Connection {
      let loading: Promise<Required<Omit<Connection, "require">>> | undefined;
      const load = (): NonNullable<typeof loading> => {
        loading ??= import("./amqp-connection.ts").then(
          ({ AmqpConnection }) => new AmqpConnection(adapter, urls, rules),
        );
        return loading;
      };
      return {
        require(feature) {
          const problem = `${feature}: not available over AMQP, since ${LACKS[feature]}; use the grpc() transport`;
          throw new FairleadError("UNIMPLEMENTED", problem, { reason: "NOT_OVER_AMQP", field: feature });
        },
        publish: async (request) => (await load()).publish(request),
        receive: async (wanted, signal) => (await load()).receive(wanted, signal),
        checkReplies: async () => (await load()).checkReplies(),
        close: async () => (await loading)?.close(),
      };
    },
  };
}
