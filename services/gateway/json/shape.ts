import type { DescField, DescMessage } from "@bufbuild/protobuf";
import { invalid, quote } from "../../../lib/errors.ts";

export type JsonSchema = Record<string, unknown>;

/** A description, or the part of a contract whose comment is one. */
export type About = string | DescField | DescMessage;

/** Collects the named schemas of a document. */
export interface SchemaBook {
  /** Enters the schema unless the name has one, and returns a reference to it. Throws if that has other fields. */
  define(name: string, fields: Field[], schema: () => JsonSchema): JsonSchema;
  describe(about: About): string;
  /** The schemas now being entered are of what callers write, where any field may be left out. */
  readonly forRequests: boolean;
}

/** The JSON form of a value: how it is read, written and described. */
export interface Shape<T> {
  /** Throws INVALID_ARGUMENT, naming `path`. */
  read(json: unknown, path: string): T;
  /** Undefined leaves the field out. */
  write(value: T): unknown;
  schema(book: SchemaBook): JsonSchema;
}

export type Fields = Record<string, unknown>;

export interface Field {
  name: string;
  shape: Shape<unknown>;
  about: About;
  /** Every response holds it. */
  always?: boolean;
  /** It is a list, which a query gives by repeating the parameter. */
  repeats?: boolean;
  /** Passed over in a request, so that what was read can be written back. */
  readOnly?: boolean;
  /** For a field that is not the property `name` of the value. */
  get?(value: Fields): unknown;
  set?(value: Fields, item: unknown, path: string): void;
}

export interface Struct<T> extends Shape<T> {
  readonly fields: Field[];
}

/** Bounds the depth of what nests without end, such as AMQP tables. */
const MAX_PATH_LENGTH = 1000;

/** An object. A key is read in any letter case and with underscores, and null is the same as leaving it out. */
export function struct<T>(name: string, about: About, fields: Field[]): Struct<T> {
  const spelling = (key: string): string => key.replaceAll("_", "").toLowerCase();
  const keys = (): string => fields.map(({ name }) => name).join(", ") || "nothing";
  const wanted = (): string => `an object; in it you may give ${keys()}`;
  return {
    fields,
    read(json, path) {
      const value: Fields = {};
      const seen = new Set<Field>();
      for (const [key, item] of entriesOf(json, path, wanted)) {
        const field = fields.find(({ name }) => name === key) ?? fields.find((f) => spelling(f.name) === spelling(key));
        const at = within(path, field?.name ?? key.slice(0, 100));
        if (field === undefined) throw invalid(at, `unknown; here you may give ${keys()}`);
        if (seen.has(field)) throw invalid(at, "given twice; keep one");
        seen.add(field);
        if (item === null || field.readOnly) continue;
        if (field.set) field.set(value, field.shape.read(item, at), at);
        else value[field.name] = field.shape.read(item, at);
      }
      return value as T;
    },
    write(value) {
      const json: Fields = {};
      for (const { name, shape, get } of fields) {
        const item = get ? get(value as Fields) : (value as Fields)[name];
        if (item !== undefined) json[name] = shape.write(item);
      }
      return json;
    },
    schema: (book) =>
      book.define(name, fields, () => {
        const required = fields.filter(({ always }) => always && !book.forRequests).map(({ name }) => name);
        const properties = fields.map(({ name, shape, about, readOnly }) => [
          name,
          { ...shape.schema(book), description: book.describe(about), readOnly },
        ]);
        return {
          type: "object",
          description: book.describe(about),
          properties: Object.fromEntries(properties),
          required: required.length > 0 ? required : undefined,
        };
      }),
  };
}

export function listOf<T>(item: Shape<T>): Shape<T[]> {
  return {
    read(json, path) {
      if (!Array.isArray(json)) throw mismatch(path, json, "a list, such as [ … ]");
      return json.map((each, index) => item.read(each, `${path}[${index}]`));
    },
    write: (values) => values.map((value) => item.write(value)),
    schema: (book) => ({ type: "array", items: item.schema(book) }),
  };
}

export function mapOf<T>(item: Shape<T>): Shape<Record<string, T>> {
  return {
    read: (json, path) =>
      Object.fromEntries(entriesOf(json, path).map(([key, each]) => [key, item.read(each, within(path, key))])),
    write: (values) => Object.fromEntries(Object.entries(values).map(([key, value]) => [key, item.write(value)])),
    schema: (book) => ({ type: "object", additionalProperties: item.schema(book) }),
  };
}

export function mismatch(path: string, json: unknown, wanted: string): Error {
  const kind = Array.isArray(json) ? "a list" : "an object";
  const found = typeof json === "string" ? quote(json) : typeof json === "object" && json !== null ? kind : `${json}`;
  return invalid(path || "body", `${found} is not ${wanted}`);
}

function entriesOf(json: unknown, path: string, wanted = () => "an object"): [string, unknown][] {
  if (typeof json !== "object" || json === null || Array.isArray(json)) throw mismatch(path, json, wanted());
  if (path.length > MAX_PATH_LENGTH) throw invalid(path.slice(0, 100), "nested too deeply; flatten it");
  return Object.entries(json);
}

function within(path: string, key: string): string {
  return path === "" ? key : `${path}.${key}`;
}
