import type { Clock } from "../../lib/clock.ts";
import type { Log } from "../../lib/log.ts";
import type { Directory } from "../../lib/routing/directory.ts";
import type { Settings } from "../../lib/settings.ts";
import type { Alarms } from "./alarms.ts";
import type { Backend } from "./backend.ts";
import type { Observer } from "./observer.ts";
import type { Store } from "./store/store.ts";
import type { Totals } from "./totals.ts";

/** The disk under the store. */
export interface Disk {
  freeBytes(): number;
  fileBytes(): number;
}

/** What every part of a Router shares. */
export interface Site {
  readonly settings: Settings;
  /** It runs on across restarts, so the times in the store are read against it. */
  readonly clock: Clock;
  readonly random: () => number;
  readonly log: Log;
  readonly store: Store;
  readonly disk: Disk;
  readonly alarms: Alarms;
  readonly totals: Totals;
  readonly observer: Observer | undefined;
  /** The registrations in force. Read it afresh each time: a change replaces it. */
  readonly directory: Directory;
  readonly backend: Backend;
}
