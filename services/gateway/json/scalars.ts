import { type Timestamp, timestampDate, timestampFromMs } from "@bufbuild/protobuf/wkt";
import { asBuffer } from "../../../lib/bytes.ts";
import { invalid } from "../../../lib/errors.ts";
import { mismatch, type Shape } from "./shape.ts";

// Each also reads its value from a string, since that is all that a query can give.

export const TEXT: Shape<string> = {
  read(json, path) {
    if (Number.isSafeInteger(json)) return String(json);
    if (typeof json !== "string") throw mismatch(path, json, "text; put it in quotes");
    if (/\p{Surrogate}/u.test(json)) throw invalid(path, "holds half a surrogate pair, which UTF-8 cannot carry");
    return json;
  },
  write: (value) => value,
  schema: () => ({ type: "string" }),
};

export const FLAG: Shape<boolean> = {
  read(json, path) {
    const word = typeof json === "object" ? "" : String(json).toLowerCase();
    if (word !== "true" && word !== "false") throw mismatch(path, json, "true or false");
    return word === "true";
  },
  write: (value) => value,
  schema: () => ({ type: "boolean" }),
};

export const REAL: Shape<number> = {
  read(json, path) {
    if (typeof json === "number") return json;
    if (typeof json === "string" && /^(-?(\d+(\.\d+)?|Infinity)|NaN)$/.test(json)) return Number(json);
    throw mismatch(path, json, "a number");
  },
  write: (value) => (Number.isFinite(value) ? value : String(value)),
  schema: () => ({ type: "number" }),
};

/** A whole number. One beyond 2^53, which a JSON number cannot hold exactly, is written as a string of digits. */
export function integer<T extends number | bigint>(least: bigint, most: bigint, as: (whole: bigint) => T): Shape<T> {
  return {
    read(json, path) {
      if (Number.isInteger(json) && !Number.isSafeInteger(json) && most > Number.MAX_SAFE_INTEGER) {
        throw invalid(path, "a JSON number this large is not exact; put its digits in quotes");
      }
      const isWhole = Number.isSafeInteger(json) || (typeof json === "string" && /^-?\d{1,20}$/.test(json));
      const whole = isWhole ? BigInt(json as number | string) : undefined;
      if (whole !== undefined && whole >= least && whole <= most) return as(whole);
      throw mismatch(path, json, `a whole number from ${least} to ${most}`);
    },
    write: (value) => (Number.isSafeInteger(Number(value)) ? Number(value) : String(value)),
    schema: () => ({ type: "integer", format: "int64", minimum: least === 0n ? 0 : undefined }),
  };
}

export const COUNT: Shape<number> = integer(0n, 2n ** 32n - 1n, Number);

export const BASE64: Shape<Uint8Array> = {
  read(json, path) {
    // Buffer passes over what is not base64, and would store something other than what was sent.
    const digits = typeof json === "string" ? json.replace(/\s/g, "").replace(/={1,2}$/, "") : "!";
    if (/[^\w+/-]/.test(digits) || digits.length % 4 === 1) throw invalid(path, "this is not base64");
    return Buffer.from(digits, "base64");
  },
  write: (value) => asBuffer(value).toString("base64"),
  schema: () => ({ type: "string", contentEncoding: "base64" }),
};

export const TIME: Shape<Timestamp> = {
  read(json, path) {
    // A + that was not escaped in a query arrives as a space.
    const text = typeof json === "string" ? json.replace(/ (?=\d\d:\d\d$)/, "+") : "";
    const [, day] = /^(\d{4}-\d\d-\d\d)T\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/i.exec(text) ?? [];
    // Date reads 31 February as a day in March.
    if (day === undefined || Number.isNaN(Date.parse(text)) || !new Date(day).toISOString().startsWith(day)) {
      throw mismatch(path, json, "a time with its zone, such as 2026-01-31T12:00:00Z");
    }
    return timestampFromMs(Date.parse(text));
  },
  write: (value) => timestampDate(value).toISOString(),
  schema: () => ({ type: "string", format: "date-time" }),
};

/** One of some words, read in any letter case. */
export function oneOf<T>(words: Record<string, T>): Shape<T> {
  const entries = Object.entries(words);
  return {
    read(json, path) {
      const found = entries.find(([word]) => typeof json === "string" && word.toLowerCase() === json.toLowerCase());
      if (found === undefined) throw mismatch(path, json, `one of ${Object.keys(words).join(", ")}`);
      return found[1];
    },
    write: (value) => entries.find(([, each]) => each === value)?.[0],
    schema: () => ({ type: "string", enum: Object.keys(words) }),
  };
}
