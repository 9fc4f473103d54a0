const MAX_MARKS = 256;

/**
 * What one RabbitMQ queue holds, as far as AMQP lets it be known: its last count plus what was published since.
 * The age of its oldest message is reckoned from when the newest so many were published.
 */
export class Backlog {
  consumers = 0;
  #ready = 0;
  #published = 0;
  /** Messages up to the `through`th were in the queue by `atMs`. */
  #marks: { through: number; atMs: number }[] = [];

  get ready(): number {
    return this.#ready;
  }

  published(count: number, atMs: number): void {
    this.#ready += count;
    this.#published += count;
    if (this.#marks.push({ through: this.#published, atMs }) <= MAX_MARKS) return;
    this.#marks = this.#marks.flatMap((mark, index, marks) =>
      index % 2 === 1 ? [] : [{ atMs: mark.atMs, through: (marks[index + 1] ?? mark).through }],
    );
  }

  counted(ready: number, consumers: number): void {
    this.#ready = ready;
    this.consumers = consumers;
  }

  /** Some of its messages have gone to this Router's own consumer, or come back from it. */
  delivered(count: number): void {
    this.#ready = Math.max(0, this.#ready - count);
  }

  /** `held` more messages are out with a consumer. Those that this Router did not publish count from now. */
  oldestAgeMs(held: number, nowMs: number): number {
    const depth = this.#ready + held;
    const gone = this.#published - depth;
    while (this.#marks[0] !== undefined && this.#marks[0].through <= gone) this.#marks.shift();
    if (depth === 0) return 0;
    this.#marks[0] ??= { through: this.#published, atMs: nowMs };
    return nowMs - this.#marks[0].atMs;
  }
}
