import type { Clock } from "../../lib/clock.ts";
import type { Log } from "../../lib/log.ts";
import { DAY_MS } from "../../lib/units.ts";

export interface RaisedAlarm {
  kind: string;
  detail: string;
  tenant: string;
}

const MAX_ALARMS = 200;

/** What needs a person's attention. An alarm is logged when raised, and shown until cleared or for a day. */
export class Alarms {
  readonly #raised = new Map<string, RaisedAlarm & { atMs: number }>();

  constructor(
    private readonly clock: Clock,
    private readonly log: Log,
  ) {}

  /** `subject` tells alarms of one kind apart. */
  raise(kind: string, subject: string, detail: string, tenant = ""): void {
    const key = `${kind} ${subject}`;
    if (this.#raised.get(key)?.detail !== detail) this.log.error({ alarm: kind }, detail);
    this.#raised.delete(key);
    this.#raised.set(key, { kind, detail, tenant, atMs: this.clock.now() });
    const [oldest = ""] = this.#raised.keys();
    if (this.#raised.size > MAX_ALARMS) this.#raised.delete(oldest);
  }

  clear(kind: string, subject: string): void {
    this.#raised.delete(`${kind} ${subject}`);
  }

  list(): RaisedAlarm[] {
    return [...this.#raised.values()]
      .filter(({ atMs }) => this.clock.now() - atMs < DAY_MS)
      .map(({ kind, detail, tenant }) => ({ kind, detail, tenant }));
  }
}
