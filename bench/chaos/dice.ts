import { seededRandom } from "../../lib/relay/telemetry.ts";

/** Seeded choices. Real processes keep their own time, so a seed repeats the mix of a run and not its every step. */
export class Dice {
  readonly #random: () => number;

  constructor(seed: number) {
    this.#random = seededRandom(seed);
  }

  between(least: number, most: number): number {
    return least + Math.floor(this.#random() * (most - least + 1));
  }

  pick<const T>(choices: readonly T[]): T {
    return choices[this.between(0, choices.length - 1)] as T;
  }
}
