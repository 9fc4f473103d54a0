import { quote } from "../errors.ts";
import { textOf } from "./values.ts";

const FLAGS = new Map(Object.entries({ TRUE: true, "1": true, YES: true, FALSE: false, "0": false, NO: false }));

/** `in_stream`, `InStream` and `IN-STREAM` are one word. */
function fold(text: string): string {
  return text.toUpperCase().replace(/[\s_-]/g, "");
}

/** An enum's values by their folded names. */
export function wordsOf<T extends number>(values: Record<string, string | T>): Map<string, T> {
  const named = Object.entries(values).filter((entry): entry is [string, T] => typeof entry[1] === "number");
  return new Map(named.map(([name, value]) => [fold(name), value]));
}

/**
 * The headers that stand for fields of a Message, read in any letter case and from any AMQP type that a client
 * would use. Void and empty values count as left out. What cannot be read is noted, and counts as left out too.
 */
export class OwnedHeaders {
  readonly problems: string[] = [];
  readonly #values = new Map<string, unknown>();

  set(name: string, value: unknown): void {
    this.#values.set(name.toLowerCase(), value);
  }

  text(name: string): string {
    const value = this.#values.get(name);
    if (value === undefined || value === null) return "";
    const text = textOf(value);
    if (text === undefined) this.#note(name, "this is not text; write it as a string");
    return text ?? "";
  }

  require(name: string, mend: string): void {
    if (this.text(name) === "") this.#note(name, `missing; ${mend}`);
  }

  /** The value of one of `words`, with no complaint about any other. */
  known<T>(name: string, words: ReadonlyMap<string, T>): T | undefined {
    const text = this.text(name);
    return text === "" ? undefined : words.get(fold(text));
  }

  word<T>(name: string, words: ReadonlyMap<string, T>, allowed: string): T | undefined {
    const found = this.known(name, words);
    if (found === undefined && this.text(name) !== "")
      this.#note(name, `${quote(this.text(name))} is not known; write ${allowed}`);
    return found;
  }

  flag(name: string): boolean {
    return this.word(name, FLAGS, "TRUE or FALSE") ?? false;
  }

  count(name: string): bigint | undefined {
    const text = this.text(name).trim();
    if (text === "") return undefined;
    const [, digits] = /^(\d{1,20})(\.0*)?$/.exec(text) ?? [];
    if (digits !== undefined && BigInt(digits) < 2n ** 64n) return BigInt(digits);
    this.#note(name, `${quote(text)} is not a whole number of zero or more`);
    return undefined;
  }

  /** An array, or text with commas between the items. */
  list(name: string): string[] {
    const value = this.#values.get(name);
    if (value === undefined) return [];
    const items = Array.isArray(value) ? value.map((item) => textOf(item) ?? "") : this.text(name).split(",");
    return items.map((item) => item.trim()).filter(Boolean);
  }

  #note(name: string, problem: string): void {
    if (!this.problems.some((noted) => noted.startsWith(`${name}:`))) this.problems.push(`${name}: ${problem}`);
  }
}
