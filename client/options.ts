import { invalid, quote } from "../lib/errors.ts";

/** Refuses an option that does not exist, so that a slip such as `ttl` for `ttlMs` is not passed over in silence. */
export function checkNames(options: object, known: readonly string[]): void {
  for (const name of Object.keys(options)) {
    if (!known.includes(name)) throw invalid(name, `there is no such option here; use ${known.join(", ")}`);
  }
}

export function wholeNumber<T extends number | undefined>(
  field: string,
  value: T,
  least: number,
  most = Number.MAX_SAFE_INTEGER,
): T {
  if (value === undefined || (Number.isInteger(value) && value >= least && value <= most)) return value;
  const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
  throw invalid(field, `${typeof value === "string" ? quote(value) : value} is not a whole number ${range}`);
}

export function oneOf<T>(field: string, word: string | undefined, choices: Readonly<Record<string, T>>): T | undefined {
  if (word === undefined) return undefined;
  if (Object.hasOwn(choices, word)) return choices[word];
  throw invalid(field, `${quote(String(word))} is not one of ${Object.keys(choices).join(", ")}`);
}

export function checkText(field: string, value: unknown): string {
  if (typeof value === "string") return value;
  throw invalid(field, `give a string, not ${value === null ? "null" : typeof value}`);
}
