/** Lets through `perSecond` on average, and up to `burst` at once. */
export class TokenBucket {
  #tokens: number;

  constructor(
    readonly perSecond: number,
    readonly burst: number,
    private atMs: number,
  ) {
    this.#tokens = burst;
  }

  /** Takes one token and returns zero, or returns how long it is until there is one. */
  take(nowMs: number): number {
    this.#tokens = Math.min(this.burst, this.#tokens + ((nowMs - this.atMs) * this.perSecond) / 1000);
    this.atMs = nowMs;
    if (this.#tokens < 1) return Math.ceil(((1 - this.#tokens) * 1000) / this.perSecond);
    this.#tokens--;
    return 0;
  }
}
