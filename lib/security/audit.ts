import { appendFileSync, mkdirSync, renameSync, statSync } from "node:fs";
import { join } from "node:path";
import { type FairleadError, messageOf } from "../errors.ts";
import type { Log } from "../log.ts";
import { MIB } from "../units.ts";
import type { Caller } from "./caller.ts";

const MAX_TEXT_LENGTH = 1000;
const MAX_LIST_LENGTH = 100;
const WINDOW_MS = 60_000;
const REFUSALS_PER_WINDOW = 600;
const LIKE_REFUSALS_PER_WINDOW = 10;

type Details = Record<string, unknown>;

/**
 * One process's audit log, as JSON lines. Changes and refusals have a file each, so that no stranger can push a change
 * out of the record. A full file replaces the one before it, `.1`.
 */
export class AuditLog {
  readonly #seen = new Map<string, number>();
  #written = 0;
  #leftOut = 0;
  #windowEndsMs = 0;

  constructor(
    private readonly folder: string,
    private readonly process: string,
    private readonly log: Pick<Log, "info" | "warn">,
    private readonly maxFileBytes = 8 * MIB,
  ) {}

  change(event: string, caller: Caller | undefined, details: Details): void {
    this.log.info({ caller, details }, event);
    this.#append("changes", { event, caller, details });
  }

  /** Past a few a minute of one kind from one source, refusals are only counted. */
  refusal({ reason, message }: FairleadError, caller: Caller | undefined, details: Details): void {
    this.flush();
    const kind = `${reason} ${caller?.name} ${String(details.peer).replace(/:\d+$/, "")}`;
    const like = this.#seen.get(kind) ?? 0;
    if (this.#written >= REFUSALS_PER_WINDOW || like >= LIKE_REFUSALS_PER_WINDOW) {
      this.#leftOut++;
      return;
    }
    this.#written++;
    this.#seen.set(kind, like + 1);
    if (like === 0) this.log.warn({ caller, details }, `refused: ${message}`);
    this.#append("refusals", { event: "refused", reason, message, caller, details });
  }

  /** Once the minute is over, or if `now`, records how many refusals it left out and starts another. */
  flush(now = false): void {
    if (!now && performance.now() < this.#windowEndsMs) return;
    if (this.#leftOut > 0) this.#append("refusals", { event: "refusals left out", details: { count: this.#leftOut } });
    this.#seen.clear();
    this.#written = 0;
    this.#leftOut = 0;
    this.#windowEndsMs = performance.now() + WINDOW_MS;
  }

  #append(kind: string, entry: Details): void {
    const path = join(this.folder, `${this.process}-${kind}.jsonl`);
    try {
      const line = `${JSON.stringify({ time: new Date(), ...entry }, bounded)}\n`;
      mkdirSync(this.folder, { recursive: true, mode: 0o700 });
      const bytes = statSync(path, { throwIfNoEntry: false })?.size ?? 0;
      if (bytes > 0 && bytes + Buffer.byteLength(line) > this.maxFileBytes) renameSync(path, `${path}.1`);
      appendFileSync(path, line, { mode: 0o600, flush: kind === "changes" });
    } catch (error) {
      this.log.warn(`cannot write the audit log ${path}: ${messageOf(error)}`);
    }
  }
}

function bounded(_key: string, value: unknown): unknown {
  if (typeof value === "bigint") return String(value);
  if (typeof value === "string" && value.length > MAX_TEXT_LENGTH) return `${value.slice(0, MAX_TEXT_LENGTH)}…`;
  if (Array.isArray(value) && value.length > MAX_LIST_LENGTH) return [...value.slice(0, MAX_LIST_LENGTH), "…"];
  return value;
}
