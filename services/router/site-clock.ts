import type { Cancel, Clock } from "../../lib/clock.ts";
import { DAY_MS } from "../../lib/units.ts";
import type { Facts } from "./store/facts.ts";

/** What the machine says of time. */
export interface MachineTime {
  wallMs: number;
  /** Names this start of the operating system; empty where it does not say. */
  bootId: string;
  uptimeMs: number;
}

/** The site's clock beside the machine's, at one moment. */
export interface ClockMark extends MachineTime {
  nowMs: number;
}

/** A machine that claims an earlier date has lost its time. */
const EARLIEST_WALL_MS = Date.UTC(2025, 0);
const LONGEST_DOWNTIME_MS = 365 * DAY_MS;

/**
 * Where the site's clock stands after a restart. Downtime counts against TTLs, so it is taken from the uptime if
 * the machine stayed up, else from the time of day if that is plausible, else as none: late is better than lost.
 */
export function resumeAt(mark: ClockMark | undefined, machine: MachineTime): number {
  if (mark === undefined) return 0;
  if (machine.bootId !== "" && machine.bootId === mark.bootId && machine.uptimeMs >= mark.uptimeMs) {
    return mark.nowMs + machine.uptimeMs - mark.uptimeMs;
  }
  const downMs = machine.wallMs - mark.wallMs;
  return mark.nowMs + (mark.wallMs >= EARLIEST_WALL_MS && downMs >= 0 && downMs <= LONGEST_DOWNTIME_MS ? downMs : 0);
}

const MARK_EVERY_MS = 1000;
const STEP_MS = 2000;

/** A clock that never steps and runs on across restarts, so that deadlines in the store keep their meaning. */
export class SiteClock implements Clock {
  #offsetMs = 0;
  #marked: ClockMark | undefined;

  constructor(
    private readonly base: Clock,
    private readonly machineTime: () => MachineTime,
  ) {}

  now(): number {
    return this.base.now() + this.#offsetMs;
  }

  wall(): number {
    return this.base.wall();
  }

  after(ms: number, action: () => void): Cancel {
    return this.base.after(ms, action);
  }

  /** The time of day has stepped since the last mark. Without a new mark, a reboot would count the step as downtime. */
  get hasStepped(): boolean {
    const mark = this.#marked;
    return mark === undefined || Math.abs(this.wall() - mark.wallMs - (this.now() - mark.nowMs)) > STEP_MS;
  }

  resume(facts: Facts): void {
    this.#offsetMs = resumeAt(facts.get<ClockMark>("clock"), this.machineTime()) - this.base.now();
  }

  /** Runs inside `Store.write`. */
  mark(facts: Facts): void {
    if (this.now() - (this.#marked?.nowMs ?? 0) < MARK_EVERY_MS && !this.hasStepped) return;
    this.#marked = { ...this.machineTime(), nowMs: this.now() };
    facts.set("clock", this.#marked);
  }

  /** The last mark may have been rolled back. */
  unmark(): void {
    this.#marked = undefined;
  }
}
