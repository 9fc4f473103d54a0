import type { Clock } from "../../lib/clock.ts";
import { DAY_MS } from "../../lib/units.ts";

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

/** A clock that reads `startMs` now, and runs with `base`. */
export function clockFrom(base: Clock, startMs: number): Clock {
  const offsetMs = startMs - base.now();
  return { now: () => base.now() + offsetMs, wall: () => base.wall(), after: (ms, action) => base.after(ms, action) };
}
