import type { SiteStatus } from "../../gen/fairlead/v1/status_pb.ts";
import type { BreakerState } from "../../lib/breaker.ts";
import type { FairleadError } from "../../lib/errors.ts";
import type { InboxStore } from "../../lib/inboxes/inbox-store.ts";
import type { Queue } from "../../lib/routing/queue.ts";
import type { Publisher } from "./intake/publisher.ts";
import type { Sorter } from "./intake/sorter.ts";
import type { Site } from "./site.ts";

/** Where a site's queues live beyond its own store: nowhere by default, else in RabbitMQ. */
export interface Backend {
  readonly mode: "embedded" | "rabbitmq" | "cluster";
  /** What consumers read. The Router declares and removes inboxes here, and always puts into the embedded ones. */
  readonly inboxes: InboxStore;
  /** Set if other machines share the site's queues. */
  readonly cluster?: Cluster;
  /** Called once the Router has its registrations. */
  start(): void;
  /** Resolves once everything committed so far is as safe as the mode promises. Awaited before any answer. */
  safe(): Promise<void> | undefined;
  /** Why nothing may be accepted just now, if so. */
  refusal(): FairleadError | undefined;
  breakers(): BreakerState[];
  /** The whole site's status, from this Router's own. */
  status(local: SiteStatus): SiteStatus;
  stop(): Promise<void>;
}

/** What a Router that is one machine of several must tell its Backend, and ask of it. */
export interface Cluster {
  /** An outbox's messages come to this machine's store only while it has that link. */
  linkChanged(peer: string, up: boolean): void;
  /** Failures come to this machine's store only while its Feedback keeps asking for them. */
  failuresWanted(): void;
  /** Whether this is the machine that links to the tier above. */
  readonly mayDial: boolean;
  /** Why consumers should try another machine, if so. */
  readonly cannotRead: FairleadError | undefined;
  /** How many messages of an outbox, or of the delays, no machine has out. */
  ready(queue: Queue): number;
  /** Tells the other machines what `status` gives, from now on. */
  report(status: () => SiteStatus): void;
}

/** What a Backend builds on. */
export interface Core {
  readonly site: Site;
  /** The inboxes in the store. With RabbitMQ they are the spool that the bridge forwards from. */
  readonly embedded: InboxStore;
  readonly publisher: Publisher;
  readonly sorter: Sorter;
}

export function embeddedBackend({ embedded }: Core): Backend {
  return {
    mode: "embedded",
    inboxes: embedded,
    start() {},
    safe: () => undefined,
    refusal: () => undefined,
    breakers: () => [],
    status: (local) => local,
    async stop() {},
  };
}
