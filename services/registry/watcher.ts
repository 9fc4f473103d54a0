import { statSync } from "node:fs";
import { basename, resolve } from "node:path";
import { type FSWatcher, watch } from "chokidar";
import { Alarm, type Cancel, systemClock } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import type { Log } from "../../lib/log.ts";
import { isNoticed } from "./files.ts";
import type { Folder } from "./folder.ts";

/** Lets the writes of one save arrive together. */
const SETTLE_MS = 40;
/** An editor empties or moves a file before it writes it, so bad news is believed only at a second look. */
const SECOND_LOOK_MS = 250;
const POLL_MS = 500;
const LARGE_FOLDER_FILES = 200;
/** A large folder is polled less often, so that polling takes about this share of one core. */
const POLL_SHARE = 0.01;
const LONGEST_POLL_MS = 15_000;

/** Keeps a folder up to date: at once from the system's events, and by polling where a mount sends none. */
export class Watcher {
  readonly #alarm = new Alarm(systemClock, () => this.#reload());
  /** The files to look at; undefined for the whole folder. */
  #suspects: Set<string> | undefined = new Set();
  #doubting = false;
  #cancelPoll: Cancel;
  #events: FSWatcher | undefined;
  #watchedInode: number | undefined;

  constructor(
    private readonly folder: Folder,
    private readonly log: Log,
    private readonly reloaded: () => void,
  ) {
    this.#listen();
    this.#cancelPoll = systemClock.after(POLL_MS, () => this.#poll());
  }

  async close(): Promise<void> {
    this.#cancelPoll();
    await this.#events?.close();
    this.#alarm.clear();
  }

  /** Events follow the folder's inode, so a folder that was replaced is listened to afresh. */
  #listen(): void {
    const path = resolve(this.folder.path);
    const inode = this.folder.fault === undefined ? inodeOf(path) : undefined;
    if (inode === this.#watchedInode) return;
    this.#watchedInode = inode;
    void this.#events?.close();
    if (inode === undefined) return;
    // The folder's own events name each file, so chokidar need not keep track of ten thousand of them.
    this.#events = watch(path, { depth: 0, ignoreInitial: true, ignored: (each) => resolve(each) !== path })
      .on("raw", (_event, name) => {
        if (name && isNoticed(basename(name))) this.#suspect([basename(name)]);
      })
      .on("ready", () => this.#suspect(this.folder.poll()))
      .on("error", (error) => this.log.warn(`${path} cannot be watched, so it is only polled: ${messageOf(error)}`));
  }

  #poll(): void {
    const before = process.cpuUsage();
    this.#suspect(this.folder.poll());
    const { user, system } = process.cpuUsage(before);
    const waitMs = Math.min(LONGEST_POLL_MS, (user + system) / 1000 / POLL_SHARE);
    const large = this.folder.files.size > LARGE_FOLDER_FILES;
    this.#cancelPoll = systemClock.after(large ? Math.max(POLL_MS, waitMs) : POLL_MS, () => this.#poll());
    this.#listen();
  }

  #suspect(names: string[] | undefined): void {
    if (names?.length === 0) return;
    if (names === undefined) this.#suspects = undefined;
    for (const name of names ?? []) this.#suspects?.add(name);
    if (!this.#doubting) this.#alarm.setBy(systemClock.now() + SETTLE_MS);
  }

  #reload(): void {
    const look = this.folder.look(this.#suspects);
    this.#doubting = !this.#doubting && this.folder.isDoubtful(look);
    if (this.#doubting) {
      this.#alarm.setBy(systemClock.now() + SECOND_LOOK_MS);
      return;
    }
    this.#suspects = new Set();
    this.folder.apply(look);
    this.reloaded();
  }
}

function inodeOf(path: string): number | undefined {
  try {
    return statSync(path).ino;
  } catch {
    return undefined;
  }
}
