interface Timer {
  atMs: number;
  action: (() => void) | undefined;
}

/** Virtual time. A step is one timer and every promise that it settles. */
export class Time {
  nowMs = 0;
  /** Latest first, and of two at one time the one set later. */
  readonly #timers: Timer[] = [];

  after(ms: number, action: () => void): () => void {
    const timer: Timer = { atMs: this.nowMs + Math.max(0, Math.ceil(ms)), action };
    let index = this.#timers.length;
    while (index > 0 && this.#timers[index - 1].atMs <= timer.atMs) index--;
    this.#timers.splice(index, 0, timer);
    return () => {
      timer.action = undefined;
    };
  }

  async run(forMs: number): Promise<void> {
    const endMs = this.nowMs + forMs;
    let stepsAtThisTime = 0;
    await settled();
    while ((this.#timers.at(-1)?.atMs ?? Number.POSITIVE_INFINITY) <= endMs) {
      const { atMs, action } = this.#timers.pop();
      if (action === undefined) continue;
      stepsAtThisTime = atMs === this.nowMs ? stepsAtThisTime + 1 : 0;
      if (stepsAtThisTime > 20_000) throw new Error("something spins: time has stopped passing");
      this.nowMs = atMs;
      action();
      await settled();
    }
    this.nowMs = endMs;
  }
}

/** A tick that is queued from a promise runs once no promise is left to run. */
async function settled(): Promise<void> {
  await undefined;
  await new Promise((resolve) => process.nextTick(resolve));
}
