import { createHash } from "node:crypto";

export interface Counts {
  sent: number;
  delivered: number;
  lost: number;
  /** Arrivals beyond what was sent: a second copy, or a body that nobody sent. */
  repeated: number;
  inOrder: boolean;
}

/** Compares what arrives with what was sent, by content. Equal bodies may be sent any number of times. */
export class Tally {
  delivered = 0;
  readonly #digests: string[];
  readonly #owed = new Map<string, number>();
  #repeated = 0;
  #inOrder = true;

  constructor(sent: Uint8Array[]) {
    this.#digests = sent.map(digestOf);
    for (const digest of this.#digests) this.#owed.set(digest, (this.#owed.get(digest) ?? 0) + 1);
  }

  arrived(body: Uint8Array): void {
    const digest = digestOf(body);
    const owed = this.#owed.get(digest) ?? 0;
    if (owed === 0) {
      this.#repeated++;
      return;
    }
    this.#owed.set(digest, owed - 1);
    if (this.#digests[this.delivered++] !== digest) this.#inOrder = false;
  }

  get counts(): Counts {
    const sent = this.#digests.length;
    return {
      sent,
      delivered: this.delivered,
      lost: sent - this.delivered,
      repeated: this.#repeated,
      inOrder: this.#inOrder,
    };
  }
}

function digestOf(body: Uint8Array): string {
  return createHash("sha256").update(body).digest("base64");
}
