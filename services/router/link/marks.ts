import { RANKS, type Rank } from "../../../lib/message/parcel.ts";
import type { Facts } from "../store/facts.ts";

/** How many starts of the other site's Router are remembered, for each lane. */
const MAX_EPOCHS = 256;

/** The stored part of a large message. */
export interface PartialMark {
  epoch: string;
  position: number;
  blob: number;
  bytes: number;
  /** The CRC-32 of those bytes. */
  checksum: number;
}

/** The last message stored from one lane of a link. */
export interface Mark {
  epoch: string;
  position: number;
  partial?: PartialMark;
}

/**
 * What has arrived from one site. A lane's messages come in order, so one position for each epoch tells every
 * duplicate. Nothing is kept in memory: a mark is committed with its messages, or rolled back with them.
 */
export class Marks {
  constructor(
    private readonly facts: Facts,
    private readonly peer: string,
  ) {}

  get(rank: Rank): Mark {
    return this.facts.get<Mark>(`held ${rank} ${this.peer}`) ?? { epoch: "", position: 0 };
  }

  get partialBytes(): number {
    return RANKS.reduce((sum, rank) => sum + (this.get(rank).partial?.bytes ?? 0), 0);
  }

  /** The last position stored under an epoch; zero if none. */
  heldThrough(rank: Rank, mark: Mark, epoch: string): number {
    return mark.epoch === epoch ? mark.position : (new Map(this.#earlier(rank)).get(epoch) ?? 0);
  }

  set(rank: Rank, before: Mark, mark: Mark): void {
    if (before.epoch !== mark.epoch && before.epoch !== "") {
      const others = this.#earlier(rank).filter(([epoch]) => epoch !== before.epoch);
      this.facts.set(`earlier ${rank} ${this.peer}`, [...others, [before.epoch, before.position]].slice(-MAX_EPOCHS));
    }
    this.facts.set(`held ${rank} ${this.peer}`, mark);
  }

  #earlier(rank: Rank): [string, number][] {
    return this.facts.get(`earlier ${rank} ${this.peer}`) ?? [];
  }
}
