import { type DescField, type DescMessage, type Message, ScalarType } from "@bufbuild/protobuf";
import { closest, distance } from "fastest-levenshtein";
import type { Node } from "jsonc-parser";
import { quote } from "../../lib/errors.ts";
import type { Faults } from "./faults.ts";

type Fields = Record<string, unknown>;

/** A field's key in a file: `enable_feedback` is `EnableFeedback`. */
function keyOf(field: DescField): string {
  return field.localName.replace(/^./, (letter) => letter.toUpperCase());
}

function fold(key: string): string {
  return key.toLowerCase().replaceAll("_", "");
}

/** A message as its file would hold it. Flags are always shown; other fields only when they are set. */
export function fileForm(schema: DescMessage, message: Message): Fields {
  const entries = schema.fields.flatMap((field): [string, unknown][] => {
    const value = (message as Fields)[field.localName];
    if (typeof value === "number" && !Number.isFinite(value)) return [[keyOf(field), String(value)]];
    if (typeof value !== "boolean" && (Array.isArray(value) ? value.length === 0 : !value)) return [];
    if (field.fieldKind === "message") return [[keyOf(field), fileForm(field.message, value as Message)]];
    return [[keyOf(field), typeof value === "bigint" ? Number(value) : value]];
  });
  return Object.fromEntries(entries);
}

/** Reads a JSON tree as a message's fields, in every form that means one thing only. */
export class FieldReader {
  /** Where each field that was written starts in the text, by its path. */
  readonly offsets = new Map<string, number>();

  constructor(
    private readonly text: string,
    private readonly faults: Faults,
  ) {}

  object(schema: DescMessage, node: Node, path = ""): Fields | undefined {
    if (node.type !== "object") {
      const keys = schema.fields.map(keyOf).join(", ");
      return this.#wrong(node, path, "an object", `write { } around the keys ${keys}`);
    }
    const fields: Fields = {};
    const prefix = path === "" ? "" : `${path}.`;
    for (const property of node.children ?? []) {
      const [{ value: key }, value] = property.children as [Node, Node];
      const field = schema.fields.find((each) => fold(each.name) === fold(key));
      const at = prefix + (field === undefined ? key.slice(0, 80) : keyOf(field));
      if (field !== undefined && this.offsets.has(at)) {
        this.faults.warn(at, "the key is written twice, and the last one counts", "remove one of them");
      }
      this.offsets.set(at, property.offset);
      if (field !== undefined) fields[field.localName] = this.#field(field, value, at);
      else if (key !== "$schema") this.faults.warn(at, `unknown key ${quote(key)} is ignored`, suggest(key, schema));
    }
    return fields;
  }

  #field(field: DescField, node: Node, path: string): unknown {
    if (node.type === "null") return undefined;
    if (field.fieldKind === "message") return this.object(field.message, node, path);
    if (field.fieldKind === "list") {
      // PowerShell writes a list of one as the item alone.
      const items = node.type === "array" ? (node.children ?? []) : [node];
      return items.flatMap((item) => this.#text(item, path) ?? []);
    }
    if (field.scalar === ScalarType.STRING) return this.#text(node, path);
    if (field.scalar === ScalarType.BOOL) return this.#flag(node, path);
    return this.#number(field.scalar, node, path);
  }

  #text(node: Node, path: string): string | undefined {
    // As written, since a long id would not survive as a number.
    if (node.type === "number") return path === "Ver" ? this.#source(node) : this.#source(node).replace(/\.0+$/, "");
    if (node.type === "string" && !/\p{Cs}/u.test(node.value)) return node.value;
    return this.#wrong(node, path, "text", "write text in double quotes");
  }

  #flag(node: Node, path: string): boolean | undefined {
    const word = String(node.value).trim().toLowerCase();
    if (word === "true" || word === "false") return word === "true";
    return this.#wrong(node, path, "true or false", "write true or false");
  }

  #number(type: ScalarType | undefined, node: Node, path: string): number | bigint | undefined {
    const numeric = node.type === "number" || (node.type === "string" && /^\s*\d+(\.\d+)?\s*$/.test(node.value));
    const value = numeric ? Number(node.value) : Number.NaN;
    const most = type === ScalarType.UINT32 ? 2 ** 32 - 1 : Number.MAX_SAFE_INTEGER;
    const whole = type !== ScalarType.DOUBLE;
    if (value >= 0 && value <= most && (!whole || Number.isInteger(value))) {
      return type === ScalarType.UINT64 ? BigInt(value) : Math.abs(value);
    }
    return this.#wrong(node, path, `a ${whole ? "whole " : ""}number from 0 to ${most}`, "write one, without a unit");
  }

  #wrong(node: Node, path: string, wanted: string, mend: string): undefined {
    const nested = { array: "a list", object: "an object" }[node.type as string];
    const found = nested ?? (node.type === "string" ? quote(node.value) : this.#source(node).slice(0, 80));
    this.faults.error(path, `${found} is not ${wanted}`, mend);
    return undefined;
  }

  #source(node: Node): string {
    return this.text.slice(node.offset, node.offset + node.length);
  }
}

/** Names the nearest known key, looking also one section down for a key that was put in the wrong place. */
function suggest(key: string, schema: DescMessage): string {
  const known = new Map(schema.fields.map((field) => [fold(field.name), keyOf(field)]));
  for (const section of schema.fields) {
    for (const field of section.message?.fields ?? []) {
      if (!known.has(fold(field.name))) known.set(fold(field.name), `${keyOf(field)} inside ${keyOf(section)}`);
    }
  }
  const written = fold(key.slice(0, 80));
  const nearest = closest(written, [...known.keys()]);
  return distance(written, nearest) <= nearest.length / 2
    ? `did you mean ${known.get(nearest)}?`
    : `remove it; the nearest known key is ${known.get(nearest)}`;
}
