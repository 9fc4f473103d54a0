import { HeadCache } from "../../../lib/message/head.ts";
import { MIB } from "../../../lib/units.ts";
import type { Sorter } from "../intake/sorter.ts";
import type { Site } from "../site.ts";
import { sizeOf } from "../store/record.ts";
import type { Connection } from "./connection.ts";
import type { Link } from "./link.ts";
import { decodePayload } from "./payload.ts";
import { type Arrival, Receiver } from "./receiver.ts";
import { broken, type Codec } from "./wire.ts";

/** Reading stops while this much waits for the disk. */
const MAX_WAITING_BYTES = MIB;

/** The receiving half of a connection: each frame is inflated, committed, and only then acknowledged. */
export class Inflow {
  readonly #receiver: Receiver;
  readonly #heads = new HeadCache();
  #arrivals: Arrival[] = [];
  #waitingBytes = 0;
  #waitingWireBytes = 0;
  #received = 0;
  #storing: Promise<void> | undefined;

  constructor(
    private readonly site: Site,
    sorter: Sorter,
    private readonly link: Link,
    private readonly connection: Connection,
    private readonly codec: Codec,
    private readonly onStored: () => void,
  ) {
    this.#receiver = new Receiver(site, sorter, link.marks, link.peer);
  }

  async data(data: Uint8Array, restart: boolean): Promise<void> {
    const bytes = await this.codec.inflate(data, restart);
    const arrival = this.#receiver.follow(decodePayload(bytes, this.#heads, this.site.clock.now()));
    this.#arrivals.push(arrival);
    const messages = "messages" in arrival ? arrival.messages : [];
    this.#waitingBytes += messages.reduce((sum, message) => sum + message.head.bytes.length + 100, bytes.length + 100);
    this.#waitingWireBytes += data.length;
    this.state();
    if (this.#waitingBytes > MAX_WAITING_BYTES) await this.#storing;
  }

  /** A numbered frame with nothing to store. It is acknowledged in its turn. */
  state(): void {
    this.#received++;
    this.#storing ??= this.#store().catch((error) => this.connection.close(error));
  }

  /** One write at a time: were a later one to commit after an earlier one failed, its mark would cover the gap. */
  async #store(): Promise<void> {
    const { store, backend, totals, observer } = this.site;
    const { link, connection } = this;
    for (let through = 0; through < this.#received && connection.open; ) {
      const arrivals = this.#arrivals;
      through = this.#received;
      this.#arrivals = [];
      this.#waitingBytes = 0;
      if (arrivals.length > 0) {
        const refusal = backend.refusal();
        if (refusal !== undefined) throw refusal;
        const { parcels, duplicates, restart } = await store.write(() => this.#receiver.store(arrivals));
        if (restart) throw broken("the stored part of a large message did not fit, so it starts again");
        totals.duplicates += duplicates;
        link.carried.received += parcels.length;
        for (const parcel of parcels) {
          link.carried.rawBytes += sizeOf(parcel);
          observer?.arrived(parcel, link.key);
        }
        link.airtime.carried(parcels, this.#waitingWireBytes);
        if (parcels.length + duplicates > 0) this.#waitingWireBytes = 0;
        link.countBytes();
      }
      await (arrivals.length > 0 ? backend.safe() : undefined);
      connection.send({ kind: { case: "ack", value: BigInt(through) } });
      this.onStored();
    }
    this.#storing = undefined;
  }
}
