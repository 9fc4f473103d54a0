import { existsSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import type { Problem } from "../../gen/fairlead/v1/registry_pb.ts";
import type { Tier } from "../../lib/address.ts";
import { FairleadError, quote } from "../../lib/errors.ts";
import { problemOf } from "./faults.ts";
import { fileForm } from "./fields.ts";
import { codeOf, isNoticed, listFiles, loadFile } from "./files.ts";
import { decide } from "./in-force.ts";
import { parseJson } from "./json.ts";
import { ADAPTERS, KINDS, type Kind, kindsOf, TENANTS } from "./kinds.ts";
import { type Reading, readRegistration } from "./reading.ts";
import type { Rules } from "./rules.ts";
import { decodeText } from "./text.ts";

/** The tier is worked out from the path where it is not given. */
export type CheckRules = Omit<Rules, "tier"> & { tier?: Tier };

/** What a Registry that started on some files would make of them. */
export interface Verdict {
  registrations: { kind: Kind["noun"]; file: string; config: object }[];
  problems: Problem[];
}

/** Checks one file, one folder of files, or the registration folders under a site's root. It writes nothing. */
export function checkPath(path: string, given: CheckRules): Verdict {
  const verdicts = orRefuse(path, () => {
    if (!statSync(path).isDirectory()) return [checkFiles(dirname(path), [basename(path)], given)];
    // The root, its config/ and a folder in that all lead to the folders below them.
    const below = KINDS.flatMap(({ folder }) => [0, 1, 2].map((skip) => join(path, ...folder.split("/").slice(skip))));
    const folders = below.filter((folder) => existsSync(folder));
    return (folders.length > 0 ? folders : [path]).map((folder) => checkFolder(folder, given));
  });
  const registrations = verdicts.flatMap((verdict) => verdict.registrations);
  const problems = verdicts.flatMap((verdict) => verdict.problems);
  if (registrations.length + problems.length > 0) return { registrations, problems };
  throw new FairleadError("NOT_FOUND", `${quote(path)} holds no .json file, nor any in config/drex-shared/adapters/`);
}

function checkFolder(folder: string, given: CheckRules): Verdict {
  return checkFiles(
    folder,
    orRefuse(folder, () => listFiles(folder).sort()),
    given,
  );
}

function checkFiles(folder: string, names: string[], given: CheckRules): Verdict {
  const home = KINDS.find((kind) => basename(kind.folder) === basename(resolve(folder)));
  const rules = { ...given, tier: given.tier ?? tierAround(folder) };
  const readings = new Map(KINDS.map((kind) => [kind, new Map<string, Reading>()]));
  const verdict: Verdict = { registrations: [], problems: [] };
  for (const name of names) {
    const content = loadFile(folder, name, rules.maxFile);
    if (content === undefined) continue;
    const kind = home ?? (Buffer.isBuffer(content) ? kindByKeys(content) : ADAPTERS);
    const reading = Buffer.isBuffer(content) ? readRegistration(kind, content, rules) : { faults: [content] };
    readings.get(kind)?.set(name, reading);
    if (isNoticed(name)) continue;
    const fault = { message: "a site ignores a file of this name", mend: "name it <name>.json", warning: true };
    verdict.problems.push(problemOf(join(folder, name), fault));
  }
  for (const [kind, files] of readings) {
    const { inForce, problems } = decide(kind, new Map(), files);
    for (const { file, config } of inForce.values()) {
      verdict.registrations.push({ kind: kind.noun, file: join(folder, file), config: fileForm(kind.schema, config) });
    }
    for (const problem of problems) verdict.problems.push({ ...problem, file: join(folder, basename(problem.file)) });
    if (files.size > 0 && given.tier !== undefined && !kindsOf(given.tier).includes(kind)) {
      const fault = { message: `this site ignores ${kind.noun} files`, mend: `move them to ${kind.tier}` };
      verdict.problems.push(problemOf(folder, { ...fault, warning: true }));
    }
  }
  return verdict;
}

/** Only the cloud's adapters differ, and only the cloud has a folder of tenants. */
function tierAround(folder: string): Tier {
  return existsSync(resolve(folder, "../../..", TENANTS.folder)) ? "cloud" : "central";
}

/** A file outside its folder is told by the key that holds its id. */
function kindByKeys(content: Buffer): Kind {
  const parsed = parseJson(decodeText(content));
  const properties = "tree" in parsed && parsed.tree.type === "object" ? parsed.tree.children : undefined;
  const keys = new Set(properties?.map(({ children }) => String(children?.[0]?.value).toLowerCase()));
  if (keys.has("direct") || keys.has("broadcast")) return ADAPTERS;
  return KINDS.findLast((kind) => keys.has(kind.idKey.toLowerCase())) ?? ADAPTERS;
}

function orRefuse<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof Error && "syscall" in error)) throw error;
    const why = codeOf(error) === "ENOENT" ? "there is no such file or folder" : codeOf(error);
    throw new FairleadError("NOT_FOUND", `cannot read ${quote(path)}: ${why}`);
  }
}
