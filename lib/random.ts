import { randomInt } from "node:crypto";

const RANGE = 2 ** 47;

/** Like `Math.random`, but nobody can predict it. */
export function secureRandom(): number {
  return randomInt(RANGE) / RANGE;
}
