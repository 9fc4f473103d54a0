import type { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import type { Queue } from "../../lib/routing/queue.ts";

/** A total, and how fast it has grown lately. */
export class Meter {
  total = 0;
  perSecond = 0;
  #atLastTick = 0;

  tick(elapsedMs: number): void {
    const current = ((this.total - this.#atLastTick) * 1000) / Math.max(elapsedMs, 1);
    this.perSecond += (current - this.perSecond) * (1 - Math.exp(-elapsedMs / 3000));
    if (this.perSecond < 0.01) this.perSecond = 0;
    this.#atLastTick = this.total;
  }
}

export class Histogram {
  readonly counts: number[];
  sum = 0;

  constructor(readonly bounds: number[]) {
    this.counts = [0, ...bounds.map(() => 0)];
  }

  observe(seconds: number): void {
    let bucket = 0;
    while (bucket < this.bounds.length && seconds > (this.bounds[bucket] as number)) bucket++;
    (this.counts[bucket] as number)++;
    this.sum += seconds;
  }
}

/** What a Router has done since it started. */
export class Totals {
  accepted = 0;
  refused = 0;
  dropped = 0;
  replaced = 0;
  duplicates = 0;
  readonly failed = new Map<Cause, number>();
  readonly commitSeconds = new Histogram([0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5]);
  readonly inboxSeconds = new Histogram([0.005, 0.025, 0.1, 0.5, 2.5, 10, 60, 600, 3600, 86400]);
  /** By adapter, what was accepted from it; by inbox, what its consumers acknowledged. */
  readonly #meters = new Map<string | Queue, Meter>();

  meter(name: string | Queue): Meter {
    let meter = this.#meters.get(name);
    if (meter === undefined) {
      meter = new Meter();
      this.#meters.set(name, meter);
    }
    return meter;
  }

  /** Updates the rates, and forgets the meters of what is no longer registered. */
  tick(elapsedMs: number, exists: (name: string) => boolean): void {
    for (const [name, meter] of this.#meters) {
      if (exists(name)) meter.tick(elapsedMs);
      else this.#meters.delete(name);
    }
  }
}
