import { mkdirSync } from "node:fs";
import { type Problem, WatchRegistrationsResponseSchema } from "../../gen/fairlead/v1/registry_pb.ts";
import { type Cancel, systemClock } from "../../lib/clock.ts";
import { messageOf, quote } from "../../lib/errors.ts";
import { encode } from "../../lib/grpc/codec.ts";
import type { Log } from "../../lib/log.ts";
import { describeProblem } from "../../lib/problem.ts";
import { Signal } from "../../lib/signal.ts";
import { sha256 } from "./files.ts";
import { Folder } from "./folder.ts";
import type { Entry, InForce } from "./in-force.ts";
import { ADAPTERS, type Config, type Kind, kindsOf, TENANTS, VESSELS } from "./kinds.ts";
import type { LastGood } from "./last-good.ts";
import type { Rules } from "./rules.ts";
import { Watcher } from "./watcher.ts";

const SAVE_AGAIN_MS = 5000;
/** Keeps a snapshot small when a script has broken every file. */
const MAX_PROBLEMS = 1000;
/** More changes than this at once are logged as a count. */
const MAX_CHANGES_LOGGED = 20;

/** A site's registration folders, kept current, remembered across restarts, and reported as they change. */
export class Registry {
  readonly changed = new Signal();
  readonly #folders = new Map<Kind, Folder>();
  readonly #watchers: Watcher[];
  readonly #reported = new Map<Folder, { inForce: InForce; problems: Set<string> }>();
  #snapshot: Buffer | undefined;
  #cancelSave: Cancel | undefined;

  constructor(
    root: string,
    rules: Rules,
    private readonly lastGood: LastGood,
    private readonly log: Log,
  ) {
    for (const kind of kindsOf(rules.tier)) {
      const folder = Folder.under(root, kind, rules, lastGood.take(kind));
      // A folder that held registrations and is missing is more likely unmounted than meant to be empty.
      if (folder.inForce.size === 0) createQuietly(folder.path);
      folder.apply(folder.look());
      this.#folders.set(kind, folder);
      log.info(
        `${folder.inForce.size} ${kind.noun}${folder.inForce.size === 1 ? "" : "s"} in force from ${folder.path}`,
      );
      this.report(folder);
    }
    this.#watchers = [...this.#folders.values()].map((folder) => new Watcher(folder, log, () => this.report(folder)));
  }

  /** Undefined if this tier has no such folder. */
  folder<T extends Config>(kind: Kind<T>): Folder<T> | undefined {
    return this.#folders.get(kind) as Folder<T> | undefined;
  }

  /** Errors first where there are too many to list. */
  get problems(): Problem[] {
    const all = [...this.#folders.values()].flatMap((folder) => folder.problems);
    if (all.length <= MAX_PROBLEMS) return all;
    return all.sort((a, b) => Number(a.warning) - Number(b.warning)).slice(0, MAX_PROBLEMS);
  }

  /** An encoded WatchRegistrationsResponse: the same Buffer until something changes. */
  get snapshot(): Buffer {
    if (this.#snapshot !== undefined) return this.#snapshot;
    const entries = <T extends Config>(kind: Kind<T>): readonly Entry<T>[] => this.folder(kind)?.entries ?? [];
    const configs = <T extends Config>(kind: Kind<T>): T[] => entries(kind).map(({ config }) => config);
    const etags = [...this.#folders.keys()].map((kind) => entries(kind).map(({ etag }) => etag));
    this.#snapshot = encode(WatchRegistrationsResponseSchema, {
      registrations: {
        adapters: configs(ADAPTERS),
        vessels: configs(VESSELS),
        tenants: configs(TENANTS),
        digest: sha256(etags.join(";")).slice(0, 32),
        problems: this.problems,
      },
    });
    return this.#snapshot;
  }

  /** Saves, logs and announces whatever has changed in a folder since it was last reported. */
  report(folder: Folder): void {
    const before = this.#reported.get(folder);
    const problems = new Map(folder.problems.map((problem) => [describeProblem(problem), problem]));
    const fresh = [...problems].filter(([text]) => !before?.problems.has(text));
    if (before?.inForce === folder.inForce && fresh.length === 0 && problems.size === before.problems.size) return;
    this.#reported.set(folder, { inForce: folder.inForce, problems: new Set(problems.keys()) });
    if (this.#cancelSave === undefined) this.#save();
    for (const [text, { file, warning }] of fresh) this.log[warning ? "warn" : "error"]({ file }, text);
    if (before !== undefined) this.#logChanges(folder, before.inForce);
    this.#snapshot = undefined;
    this.changed.notify();
  }

  async close(): Promise<void> {
    await Promise.all(this.#watchers.map((watcher) => watcher.close()));
    this.#cancelSave?.();
  }

  /** A full disk must not stop a change from applying, so a failed save is tried again later. */
  #save(): void {
    try {
      for (const [kind, folder] of this.#folders) this.lastGood.save(kind, folder.inForce);
      this.#cancelSave = undefined;
    } catch (error) {
      if (this.#cancelSave === undefined) this.log.error(`the last good versions cannot be saved: ${messageOf(error)}`);
      this.#cancelSave = systemClock.after(SAVE_AGAIN_MS, () => this.#save());
    }
  }

  #logChanges({ kind, inForce }: Folder, before: InForce): void {
    const changes: [Entry, string][] = [];
    for (const entry of inForce.values()) {
      const old = before.get(entry.id);
      if (old?.etag !== entry.etag) changes.push([entry, old === undefined ? "registered" : "changed"]);
    }
    for (const entry of before.values()) if (!inForce.has(entry.id)) changes.push([entry, "removed"]);
    if (changes.length > MAX_CHANGES_LOGGED) {
      this.log.info(
        `${changes.length} ${kind.noun}s were registered, changed or removed; ${inForce.size} are in force`,
      );
      return;
    }
    for (const [{ id, file }, what] of changes) {
      this.log.info({ file: `${kind.folder}/${file}` }, `${kind.noun} ${quote(id)} is ${what}`);
    }
  }
}

function createQuietly(path: string): void {
  try {
    mkdirSync(path, { recursive: true });
  } catch {
    // The first look reports the folder as unreadable.
  }
}
