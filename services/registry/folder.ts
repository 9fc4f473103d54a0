import { accessSync, constants } from "node:fs";
import { join } from "node:path";
import type { Problem } from "../../gen/fairlead/v1/registry_pb.ts";
import { type Fault, problemOf } from "./faults.ts";
import { codeOf, listFiles, loadFile, sha256, stampOf } from "./files.ts";
import { compareText, decide, type Entry, type InForce } from "./in-force.ts";
import type { Config, Kind } from "./kinds.ts";
import { type Reading, readRegistration } from "./reading.ts";
import type { Rules } from "./rules.ts";

interface KnownFile<T extends Config> extends Reading<T> {
  readonly stamp: string;
  readonly contentHash: string;
}

/** A look at some of a folder's files, where undefined is a file that is gone; or why the folder cannot be read. */
export type Look<T extends Config> = { files: Map<string, KnownFile<T> | undefined> } | { fault: Fault };

/** How many files a poll reads whole, in turn, for the edits that leave size and times as they were. */
const READS_PER_POLL = 32;

/**
 * One registration folder and what it has in force. Its I/O is synchronous, so that a write through the API and a
 * reload never interleave.
 */
export class Folder<T extends Config = Config> {
  readonly #files = new Map<string, KnownFile<T>>();
  #inForce: InForce<T>;
  #sorted: Entry<T>[] | undefined;
  #problems: Problem[] = [];
  #fault: Fault | undefined;
  #listed = false;
  #nextRead = 0;

  constructor(
    readonly kind: Kind<T>,
    readonly path: string,
    readonly rules: Rules,
    lastGood: InForce<T> = new Map(),
  ) {
    this.#inForce = lastGood;
  }

  static under<T extends Config>(root: string, kind: Kind<T>, rules: Rules, lastGood?: InForce<T>): Folder<T> {
    return new Folder(kind, join(root, kind.folder), rules, lastGood);
  }

  get inForce(): InForce<T> {
    return this.#inForce;
  }

  /** What is in force, by id. */
  get entries(): readonly Entry<T>[] {
    this.#sorted ??= [...this.#inForce.values()].sort((a, b) => compareText(a.id, b.id));
    return this.#sorted;
  }

  get files(): ReadonlyMap<string, Reading<T>> {
    return this.#files;
  }

  get problems(): Problem[] {
    return this.#fault === undefined ? this.#problems : [problemOf(this.kind.folder, this.#fault)];
  }

  /** Why the folder could not be read at the last look. */
  get fault(): Fault | undefined {
    return this.#fault;
  }

  /** The files that seem to have changed, or undefined if the whole folder needs a look. */
  poll(): string[] | undefined {
    if (!this.#listed) return undefined;
    try {
      const names = listFiles(this.path);
      const first = this.#nextRead < names.length ? this.#nextRead : 0;
      this.#nextRead = first + READS_PER_POLL;
      const changed = names.filter((name, index) => {
        const known = this.#files.get(name);
        if (known?.stamp !== stampOf(this.path, name)) return true;
        return index >= first && index < this.#nextRead && this.#read(name)?.contentHash !== known.contentHash;
      });
      const present = new Set(names);
      for (const name of this.#files.keys()) if (!present.has(name)) changed.push(name);
      return changed;
    } catch {
      return undefined;
    }
  }

  /** Reads the named files, or all of them. Nothing changes until the look is applied. */
  look(names?: Iterable<string>): Look<T> {
    try {
      // The listing decides what exists: where a disk ignores letter case, a file opens under names that it has not.
      const present = new Set(listFiles(this.path));
      const wanted = names !== undefined && this.#listed ? names : new Set([...this.#files.keys(), ...present]);
      const files = new Map(Array.from(wanted, (name) => [name, present.has(name) ? this.#read(name) : undefined]));
      // Last, so that files which went with their folder do not pass for deleted.
      accessSync(`${this.path}/.`, constants.R_OK | constants.X_OK);
      return { files };
    } catch (error) {
      const message = `the folder cannot be read (${codeOf(error)}), so what it last held stays in force`;
      return { fault: { message, mend: "restore it and its permissions; to remove everything, leave it empty" } };
    }
  }

  /** Whether a look may have caught a save half done: something that was there is gone, or newly invalid. */
  isDoubtful(look: Look<T>): boolean {
    if ("fault" in look) return this.#fault === undefined;
    return [...look.files].some(([name, file]) => {
      return file?.version === undefined && file?.contentHash !== this.#files.get(name)?.contentHash;
    });
  }

  apply(look: Look<T>): void {
    this.#fault = "fault" in look ? look.fault : undefined;
    this.#listed = "files" in look;
    if ("fault" in look) return;
    for (const [name, file] of look.files) {
      if (file === undefined) this.#files.delete(name);
      else this.#files.set(name, file);
    }
    const { inForce, problems } = decide(this.kind, this.#inForce, this.#files);
    this.#problems = problems;
    if (isSame(inForce, this.#inForce)) return;
    this.#inForce = inForce;
    this.#sorted = undefined;
  }

  #read(name: string): KnownFile<T> | undefined {
    // The stamp comes first, so that an edit during the read shows at the next poll.
    const stamp = stampOf(this.path, name);
    const content = loadFile(this.path, name, this.rules.maxFile);
    if (content === undefined) return undefined;
    if (!Buffer.isBuffer(content)) return { stamp, contentHash: content.message, faults: [content] };
    const contentHash = sha256(content);
    const known = this.#files.get(name);
    const reading = known?.contentHash === contentHash ? known : readRegistration(this.kind, content, this.rules);
    return { ...reading, stamp, contentHash };
  }
}

function isSame(a: InForce, b: InForce): boolean {
  if (a.size !== b.size) return false;
  for (const entry of a.values()) if (b.get(entry.id) !== entry) return false;
  return true;
}
