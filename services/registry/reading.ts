import { createHash } from "node:crypto";
import { create, toBinary } from "@bufbuild/protobuf";
import { type Fault, Faults } from "./faults.ts";
import { FieldReader, fileForm } from "./fields.ts";
import { lineAt, parseJson } from "./json.ts";
import type { Config, Kind } from "./kinds.ts";
import type { Rules } from "./rules.ts";
import { decodeText, looksMisread } from "./text.ts";

/** A valid registration. */
export interface Version<T extends Config = Config> {
  readonly id: string;
  readonly config: T;
  /** A hash of `config`, so the same whatever form the file has. */
  readonly etag: string;
}

/** What one file says. It has a version unless a fault is an error. */
export interface Reading<T extends Config = Config> {
  readonly version?: Version<T>;
  readonly faults: readonly Fault[];
}

export function versionOf<T extends Config>(kind: Kind<T>, config: T): Version<T> {
  const etag = createHash("sha256").update(toBinary(kind.schema, config)).digest().toString("hex", 0, 12);
  return { id: kind.idOf(config), config, etag };
}

/** Reads a registration file. No content makes it throw. */
export function readRegistration<T extends Config>(kind: Kind<T>, bytes: Uint8Array, rules: Rules): Reading<T> {
  if (bytes.length > rules.maxFile) {
    const message = `the file is over the limit of ${rules.maxFile} bytes`;
    return { faults: [{ message, mend: "shorten it, or raise --max-file" }] };
  }
  const text = decodeText(bytes);
  const parsed = parseJson(text);
  const faults = new Faults();
  if (looksMisread(bytes)) {
    faults.warn("", "it was read as Windows-1252, but looks like another encoding", "save it as UTF-8");
  }
  if ("fault" in parsed) return { faults: [parsed.fault, ...faults.warnings] };
  const reader = new FieldReader(text, faults);
  const config = create(kind.schema, reader.object(kind.schema, parsed.tree)) as T;
  if (faults.errors.length === 0) kind.check(config, rules, faults);
  if (reader.offsets.has("Broadcast.Topics") && !reader.offsets.has("Broadcast.Enable")) {
    faults.warn("Broadcast", "without Enable there is no broadcast inbox", 'add "Enable": true');
  }
  const located = [...faults.errors, ...faults.warnings].map((fault) => {
    const { field = "" } = fault;
    const offset = reader.offsets.get(field) ?? reader.offsets.get(field.split(".")[0] ?? "");
    return { ...fault, line: offset === undefined ? 0 : lineAt(text, offset) };
  });
  return { version: faults.errors.length === 0 ? versionOf(kind, config) : undefined, faults: located };
}

/** The clean file for a registration. */
export function fileText<T extends Config>(kind: Kind<T>, config: T): string {
  return `${JSON.stringify(fileForm(kind.schema, config), undefined, 2)}\n`;
}
