import type { Attempt } from "../../../lib/inboxes/inbox-store.ts";
import { idOf, type Parcel } from "../../../lib/message/parcel.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import type { Store } from "../store/store.ts";

const PREFIX = "rabbitmq/attempts/";
/** An AMQP consumer may take a message that has an entry, and nothing says so. The oldest entries make way. */
const MAX_ENTRIES = 20_000;

export interface Tries {
  attempts: Attempt[];
  notBeforeMs: number;
}

/** The failed tries of messages that lie in RabbitMQ, where a message cannot be changed. */
export class AttemptBook {
  readonly #keys: Set<string>;

  constructor(private readonly store: Store) {
    this.#keys = new Set(store.facts.names(PREFIX));
  }

  get(queue: Queue, parcel: Parcel): Tries {
    const known = this.#keys.size > 0 && this.#keys.has(keyOf(queue, parcel));
    return (known && this.store.facts.get<Tries>(keyOf(queue, parcel))) || { attempts: [], notBeforeMs: 0 };
  }

  async set(queue: Queue, parcel: Parcel, tries: Tries): Promise<void> {
    const key = keyOf(queue, parcel);
    this.#keys.delete(key);
    const [oldest = ""] = this.#keys.add(key);
    const evicted = this.#keys.size > MAX_ENTRIES ? [oldest] : [];
    await Promise.all([this.store.write(() => this.store.facts.set(key, tries)), this.#drop(evicted)]);
  }

  async forget(queue: Queue, parcels: readonly Parcel[]): Promise<void> {
    if (this.#keys.size > 0) await this.#drop(parcels.map((parcel) => keyOf(queue, parcel)));
  }

  async #drop(keys: string[]): Promise<void> {
    const known = keys.filter((key) => this.#keys.delete(key));
    if (known.length === 0) return;
    await this.store.write(() => {
      for (const key of known) this.store.facts.delete(key);
    });
  }
}

function keyOf(queue: Queue, parcel: Parcel): string {
  return `${PREFIX}${queue}/${idOf(parcel)}`;
}
