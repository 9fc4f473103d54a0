import type { Problem } from "../../gen/fairlead/v1/registry_pb.ts";
import { quote } from "../../lib/errors.ts";
import { problemOf } from "./faults.ts";
import type { Config, Kind } from "./kinds.ts";
import type { Reading, Version } from "./reading.ts";

/** A registration in force, and the name of the file that put it there. */
export interface Entry<T extends Config = Config> extends Version<T> {
  readonly file: string;
}

/** By id. */
export type InForce<T extends Config = Config> = ReadonlyMap<string, Entry<T>>;

/**
 * What is in force once a folder's files read as `files`, given what was in force `before`. An id stays with the file
 * that has it, and a file that cannot have its way keeps its last good version. An unchanged entry is the same object.
 */
export function decide<T extends Config>(
  kind: Kind<T>,
  before: InForce<T>,
  files: ReadonlyMap<string, Reading<T>>,
): { inForce: InForce<T>; problems: Problem[] } {
  const inForce = new Map<string, Entry<T>>();
  const renaming = new Map<string, Entry<T>>();
  for (const entry of before.values()) {
    const reading = files.get(entry.file);
    if (reading === undefined) continue;
    const { version = entry } = reading;
    if (version.id !== entry.id) renaming.set(entry.file, entry);
    else inForce.set(entry.id, version.etag === entry.etag ? entry : { ...version, file: entry.file });
  }
  const problems: Problem[] = [];
  const claims: Entry<T>[] = [];
  for (const [file, { version, faults }] of files) {
    for (const fault of faults) problems.push(problemOf(`${kind.folder}/${file}`, fault));
    if (version !== undefined && inForce.get(version.id)?.file !== file) claims.push({ ...version, file });
  }
  for (const claim of claims.sort(byStrength)) {
    const holder = inForce.get(claim.id);
    if (holder === undefined) {
      inForce.set(claim.id, claim);
      renaming.delete(claim.file);
      continue;
    }
    const message = `${quote(claim.id)} is in both ${quote(holder.file)}, which stays in force, and ${quote(claim.file)}`;
    const mend = `delete one of the files, or change its ${kind.idKey}`;
    problems.push(problemOf(`${kind.folder}/${claim.file}`, { field: kind.idKey, message, mend }));
  }
  for (const entry of renaming.values()) if (!inForce.has(entry.id)) inForce.set(entry.id, entry);
  return { inForce, problems: problems.sort((a, b) => compareText(a.file, b.file)) };
}

/** Among newcomers the file named after its id wins, so that `x.json` beats `x - Copy.json` on every machine. */
function byStrength(a: Entry, b: Entry): number {
  const named = ({ file, id }: Entry): number => Number(file.toLowerCase() === `${id.toLowerCase()}.json`);
  return named(b) - named(a) || compareText(a.file, b.file);
}

export function compareText(a: string, b: string): number {
  return a < b ? -1 : Number(a > b);
}
