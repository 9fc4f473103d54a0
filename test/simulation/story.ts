import type { Time } from "./time.ts";

const LAST_LOG_LINES = 40;

/** What happened in a run, kept so that a broken promise can be explained. */
export class Story {
  readonly #lines: { text: string; about: number | "fault" | "log" }[] = [];

  constructor(private readonly time: Time) {}

  fault(text: string): void {
    this.#add(`FAULT ${text}`, "fault");
  }

  /** A step on the way of one message. */
  message(number: number, text: string): void {
    this.#add(`#${number} ${text}`, number);
  }

  log({ name }: { name: string }, text: string): void {
    this.#add(`  ${name} logs: ${text}`, "log");
  }

  /** Every fault, the ways of the given messages, and the last that the sites logged; with "all", everything. */
  tell(numbers: number[] | "all"): string {
    const logs = new Set(this.#lines.filter(({ about }) => about === "log").slice(-LAST_LOG_LINES));
    return this.#lines
      .filter(
        (line) =>
          numbers === "all" || line.about === "fault" || logs.has(line) || numbers.includes(line.about as number),
      )
      .map(({ text }) => text)
      .join("\n");
  }

  #add(text: string, about: number | "fault" | "log"): void {
    this.#lines.push({ text: `${(this.time.nowMs / 1000).toFixed(3).padStart(8)} s  ${text}`, about });
  }
}
