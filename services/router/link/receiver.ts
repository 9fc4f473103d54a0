import { crc32 } from "node:zlib";
import type { Peer } from "../../../lib/address.ts";
import { type Head, perHead } from "../../../lib/message/head.ts";
import type { Body, Parcel, Rank } from "../../../lib/message/parcel.ts";
import { hardLimitBytes } from "../intake/room.ts";
import type { Sorter } from "../intake/sorter.ts";
import type { Site } from "../site.ts";
import { StoredBody } from "../store/blobs.ts";
import { DamageError } from "../store/sealed.ts";
import type { Mark, Marks } from "./marks.ts";
import type { Cargo, Numbered } from "./payload.ts";
import { bodyFault, type Vetted, vet } from "./trust.ts";
import { broken, violation } from "./wire.ts";

/** A large message that is coming in pieces. */
interface Transfer {
  epoch: string;
  message: Numbered;
  wholeBytes: number;
  checksum: number;
}

/** What one data frame brought, ready to store. */
export type Arrival =
  | { rank: Rank; epoch: string; messages: Numbered[] }
  | { rank: Rank; transfer: Transfer; offset: number; data: Uint8Array };

export interface Stored {
  parcels: Parcel[];
  duplicates: number;
  /** The stored part of a large message was no good and is gone. Only a new connection can start it again. */
  restart: boolean;
}

/** Stores what one connection brings, each message once. */
export class Receiver {
  readonly #vet: (head: Head) => Vetted;
  readonly #transfers = new Map<Rank, { transfer: Transfer; offset: number }>();

  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
    private readonly marks: Marks,
    peer: Peer,
  ) {
    this.#vet = perHead((head) => vet(head, peer, site.settings.site, site.settings));
  }

  /** Ties a piece to the message that it continues. */
  follow({ rank, epoch, messages, wholeBytes, piece }: Cargo): Arrival {
    if (piece === undefined) return { rank, epoch, messages };
    const [message] = messages;
    const { maxBody } = this.site.settings;
    if (message !== undefined) {
      if (wholeBytes > maxBody) throw violation(`body_sizes: ${wholeBytes} bytes is over the limit of ${maxBody}`);
      const transfer = { epoch, message, wholeBytes, checksum: piece.checksum };
      this.#transfers.set(rank, { transfer, offset: piece.offset });
    }
    const current = this.#transfers.get(rank);
    if (current === undefined) throw violation("piece: it continues no message");
    const { transfer, offset } = current;
    current.offset += piece.data.length;
    if (current.offset > transfer.wholeBytes) throw violation("piece: it runs past the end of its body");
    if (current.offset === transfer.wholeBytes) this.#transfers.delete(rank);
    return { rank, transfer, offset, data: piece.data };
  }

  /** Runs inside `Store.write`. */
  store(arrivals: Arrival[]): Stored {
    const { store, settings } = this.site;
    const stored: Stored = { parcels: [], duplicates: 0, restart: false };
    for (const arrival of arrivals) {
      if (store.usedBytes > hardLimitBytes(this.sorter.capacityBytes, settings.maxBody)) {
        // Many links may each be finishing a large message. Some give up their parts, so that the others can.
        const mark = this.marks.get(arrival.rank);
        if (mark.partial === undefined) throw broken(`the store of ${settings.site} is full`);
        this.#dropPartial(mark);
        this.marks.set(arrival.rank, mark, { ...mark, partial: undefined });
        stored.restart = true;
      } else if ("messages" in arrival) this.#storeWhole(arrival, stored);
      else this.#storePiece(arrival, stored);
      if (stored.restart) break;
    }
    return stored;
  }

  #storeWhole({ rank, epoch, messages }: Extract<Arrival, { messages: unknown }>, stored: Stored): void {
    const mark = this.marks.get(rank);
    const heldThrough = this.marks.heldThrough(rank, mark, epoch);
    let position = heldThrough;
    for (const message of messages) {
      if (message.position <= heldThrough) stored.duplicates++;
      else {
        stored.parcels.push(this.#accept(message, message.body));
        position = message.position;
      }
    }
    if (position === heldThrough) return;
    this.#dropPartial(mark);
    this.marks.set(rank, mark, { epoch, position });
  }

  #storePiece({ rank, transfer, offset, data }: Extract<Arrival, { transfer: unknown }>, stored: Stored): void {
    const { epoch, message, wholeBytes } = transfer;
    const { position } = message;
    const mark = this.marks.get(rank);
    const last = offset + data.length === wholeBytes;
    if (position <= this.marks.heldThrough(rank, mark, epoch)) {
      if (last) stored.duplicates++;
      return;
    }
    const body = this.#extend(mark, transfer, offset, data);
    const checksum = crc32(data, offset === 0 ? 0 : mark.partial?.checksum);
    if (body === undefined || (last && checksum !== transfer.checksum)) {
      if (body === undefined) this.#dropPartial(mark);
      else this.site.store.blobs.release(body.blob);
      this.marks.set(rank, mark, { ...mark, partial: undefined });
      stored.restart = true;
    } else if (last) {
      stored.parcels.push(this.#accept(message, body));
      this.site.store.blobs.release(body.blob);
      this.marks.set(rank, mark, { epoch, position });
    } else {
      this.marks.set(rank, mark, {
        ...mark,
        partial: { epoch, position, blob: body.blob, bytes: body.length, checksum },
      });
    }
  }

  /** The body so far, or undefined if the piece does not fit what is stored. */
  #extend(mark: Mark, { epoch, message }: Transfer, offset: number, data: Uint8Array): StoredBody | undefined {
    const { blobs } = this.site.store;
    const { partial } = mark;
    if (offset === 0) {
      this.#dropPartial(mark);
      return blobs.create(data);
    }
    if (partial?.epoch !== epoch || partial.position !== message.position || partial.bytes !== offset) return undefined;
    try {
      return blobs.append(new StoredBody(blobs, partial.blob, partial.bytes), data);
    } catch (error) {
      if (error instanceof DamageError) return undefined;
      throw error;
    }
  }

  #dropPartial({ partial }: Mark): void {
    if (partial !== undefined) this.site.store.blobs.release(partial.blob);
  }

  #accept({ origin, serial, head: claimed, deadlineMs }: Numbered, body: Body): Parcel {
    const { maxBody, site } = this.site.settings;
    const { head, tag, fault } = this.#vet(claimed);
    const ownOrigin = origin.startsWith(tag) ? origin : tag + origin.slice(tag.length);
    const parcel = { origin: ownOrigin, serial, head, body, deadlineMs };
    const refusal = fault ?? bodyFault(head, body.length, maxBody, site);
    if (refusal === undefined) this.sorter.sort(parcel);
    else this.sorter.fail(parcel, refusal);
    return parcel;
  }
}
