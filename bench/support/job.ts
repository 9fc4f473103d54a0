/** The bodies that a run sends, in order. They are looked up, so a million of them take no memory. */
export interface Job {
  readonly count: number;
  body(index: number): Buffer;
}

/** `count` bodies, going round `bodies` as often as that takes. */
export function jobOf(bodies: readonly Buffer[], count = bodies.length): Job {
  return { count, body: (index) => bodies[index % bodies.length] as Buffer };
}

/** What a consumer hands its bodies to, until it is complete. */
export interface Sink {
  readonly complete: boolean;
  take(body: Uint8Array): void;
}

/** Checks that a job's bodies arrive whole, once and in order. Every product's consumer feeds one of these. */
export class Arrivals implements Sink {
  count = 0;

  constructor(
    readonly job: Job,
    private readonly onArrival?: (index: number) => void,
  ) {}

  get complete(): boolean {
    return this.count === this.job.count;
  }

  take(body: Uint8Array): void {
    if (this.complete) throw new Error(`a message arrived after all ${this.job.count} had`);
    if (!this.job.body(this.count).equals(body)) {
      throw new Error(`arrival ${this.count + 1} of ${this.job.count} is not the message sent in that place`);
    }
    this.onArrival?.(this.count);
    this.count++;
  }
}
