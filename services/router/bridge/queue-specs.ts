import {
  DEAD_EXCHANGE,
  DEAD_QUEUE,
  HIGH_PRIORITY,
  PORTAL_EXCHANGE,
  PORTAL_QUEUE,
  UNROUTED_EXCHANGE,
  UNROUTED_QUEUE,
} from "../../../lib/amqp/names.ts";

export interface QueueSpec {
  name: string;
  arguments: Record<string, unknown>;
  /** A fanout exchange that feeds it. */
  exchange?: string;
  /** Takes what that exchange cannot route. */
  alternateExchange?: string;
  /** The queue that takes what it expires, and what a consumer rejects. */
  deadLetters?: string;
}

/** A durable queue: in a cluster a quorum queue. Limits are not arguments, since those can never be changed. */
export function queueSpec(
  name: string,
  replicated: boolean,
  deadLetters?: QueueSpec,
  more: Record<string, unknown> = {},
): QueueSpec {
  const quorum = {
    "x-queue-type": "quorum",
    // RabbitMQ 4 would give a message up after 20 lost connections, and 3.10 has no way to write "no limit".
    "x-delivery-limit": 1_000_000_000,
    "x-overflow": "reject-publish",
    "x-dead-letter-strategy": deadLetters && "at-least-once",
  };
  const type = replicated ? quorum : { "x-queue-type": "classic" };
  return {
    name,
    arguments: { ...type, "x-dead-letter-exchange": deadLetters?.exchange, ...more },
    deadLetters: deadLetters?.name,
  };
}

export function deadSpec(replicated: boolean): QueueSpec {
  return { ...queueSpec(DEAD_QUEUE, replicated), exchange: DEAD_EXCHANGE };
}

export function unroutedSpec(replicated: boolean): QueueSpec {
  return { ...queueSpec(UNROUTED_QUEUE, replicated, deadSpec(replicated)), exchange: UNROUTED_EXCHANGE };
}

export function portalSpec(replicated: boolean): QueueSpec {
  // Machines that shared it would lose each sender's order.
  const oneReader = replicated ? { "x-single-active-consumer": true } : {};
  const spec = queueSpec(PORTAL_QUEUE, replicated, deadSpec(replicated), oneReader);
  return { ...spec, exchange: PORTAL_EXCHANGE, alternateExchange: UNROUTED_EXCHANGE };
}

export function inboxSpec(name: string, replicated: boolean): QueueSpec {
  return queueSpec(name, replicated, deadSpec(replicated), replicated ? {} : { "x-max-priority": HIGH_PRIORITY });
}
