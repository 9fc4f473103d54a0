export interface Sample {
  /** On the site's clock. */
  atMs: number;
  up: boolean;
  waiting: number;
  remoteWaiting: number;
  /** Totals, from which a rate follows between any two samples. */
  sentBytes: number;
  receivedBytes: number;
}

/** Each tier keeps so many samples at least so far apart: five minutes finely, then an hour, then a day. */
const TIERS = [
  { stepMs: 0, count: 100 },
  { stepMs: 60_000, count: 60 },
  { stepMs: 15 * 60_000, count: 96 },
];

/** A link's recent past, finer toward the present. */
export class History {
  readonly #tiers: Sample[][] = TIERS.map(() => []);

  add(sample: Sample): void {
    let moving: Sample | undefined = sample;
    for (const [index, { stepMs, count }] of TIERS.entries()) {
      const tier = this.#tiers[index] as Sample[];
      const last = tier.at(-1);
      if (moving === undefined || (last !== undefined && moving.atMs - last.atMs < stepMs)) return;
      tier.push(moving);
      moving = tier.length > count ? tier.shift() : undefined;
    }
  }

  /** Oldest first. */
  samples(): Sample[] {
    return this.#tiers.toReversed().flat();
  }
}
