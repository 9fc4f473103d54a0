import type { Cancel, Clock } from "../../../lib/clock.ts";
import { FairleadError, messageOf } from "../../../lib/errors.ts";
import { type Database, isDamage, type Statement, sqliteCode } from "../../../lib/sqlite/database.ts";

export interface CommitHooks {
  /** Last in each transaction: saves what is kept in memory. */
  beforeCommit(): void;
  committed(tookMs: number): void;
  /** Puts what is kept in memory back as it was. */
  rolledBack(error: unknown): void;
}

interface Write {
  work(): unknown;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** Group commit: every write that arrives in one turn of the event loop shares one transaction and one fsync. */
export class Committer {
  readonly #begin: Statement;
  readonly #commit: Statement;
  #waiting: Write[] = [];
  #effects: (() => void)[] = [];
  #scheduled: Cancel | undefined;
  #closed = false;

  constructor(
    private readonly db: Database,
    private readonly clock: Clock,
    private readonly hooks: CommitHooks,
  ) {
    this.#begin = db.prepare("BEGIN");
    this.#commit = db.prepare("COMMIT");
  }

  /**
   * Runs `work` in a transaction, in the order of the calls, and resolves after the fsync. If the group fails,
   * `work` runs again alone, so it leaves everything outside the store to `afterCommit`.
   */
  write<T>(work: () => T): Promise<T> {
    if (this.#closed) return Promise.reject(new FairleadError("UNAVAILABLE", "the Router is stopping; try again"));
    this.#scheduled ??= this.clock.after(0, () => this.flush());
    return new Promise((resolve, reject) => this.#waiting.push({ work, resolve, reject }));
  }

  /** From inside a write: runs `effect` once it is on disk, and never if it is rolled back. */
  afterCommit(effect: () => void): void {
    this.#effects.push(effect);
  }

  flush(): void {
    this.#scheduled?.();
    this.#scheduled = undefined;
    const group = this.#waiting;
    this.#waiting = [];
    if (group.length === 0 || this.#attempt(group) === undefined) return;
    for (const write of group) {
      const failure = this.#attempt([write]);
      if (failure !== undefined) write.reject(explain(failure.error));
    }
  }

  close(): void {
    this.#closed = true;
    this.flush();
  }

  #attempt(group: Write[]): { error: unknown } | undefined {
    const startedMs = this.clock.now();
    let results: unknown[];
    try {
      this.#begin.run();
      results = group.map((write) => write.work());
      this.hooks.beforeCommit();
      this.#commit.run();
    } catch (error) {
      // A full disk may have rolled the transaction back already.
      if (this.db.inTransaction) this.db.exec("ROLLBACK");
      this.#effects = [];
      this.hooks.rolledBack(error);
      return { error };
    }
    const effects = this.#effects;
    this.#effects = [];
    this.hooks.committed(this.clock.now() - startedMs);
    for (const effect of effects) effect();
    for (const [index, write] of group.entries()) write.resolve(results[index]);
    return undefined;
  }
}

export function isDiskFull(error: unknown): boolean {
  return /^SQLITE_(FULL|IOERR_(WRITE|SHMSIZE))/.test(sqliteCode(error));
}

function explain(error: unknown): unknown {
  if (isDiskFull(error)) {
    return new FairleadError("RESOURCE_EXHAUSTED", "the Router's disk is full; free some space, then try again", {
      reason: "STORE_FULL",
      retryAfterMs: 1000,
    });
  }
  if (sqliteCode(error) === "") return error;
  const state = isDamage(error) ? "is damaged and is being mended" : "cannot be written";
  return new FairleadError("UNAVAILABLE", `the Router's store ${state} (${messageOf(error)}); try again`, {
    reason: "STORE_FAILED",
    cause: error,
  });
}
