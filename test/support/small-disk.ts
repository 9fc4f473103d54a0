import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, mkdirSync, rmSync, statfsSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { needs } from "./needs.ts";

const UNSHARE = ["--user", "--map-root-user", "--mount"];

export function needsSmallDisks(): boolean {
  const works = spawnSync("unshare", [...UNSHARE, "mount", "-t", "tmpfs", "probe", tmpdir()]).status === 0;
  return needs("unshare, with user namespaces allowed,", "apt-get install util-linux", works);
}

/** A real file system of a few megabytes, mounted in a namespace of its own. It ends with the process that made it. */
export class SmallDisk {
  private constructor(
    /** Where it is, for a process that is started with `inside`. */
    readonly folder: string,
    private readonly holder: ReturnType<typeof spawn>,
  ) {}

  static async mount(folder: string, megabytes: number): Promise<SmallDisk> {
    mkdirSync(folder, { recursive: true });
    const script = 'mount -t tmpfs -o "size=$1m" small "$0" && echo mounted && exec cat';
    const holder = spawn("unshare", [...UNSHARE, "sh", "-c", script, folder, String(megabytes)]);
    await once(holder.stdout, "data");
    return new SmallDisk(folder, holder);
  }

  /** The command that runs a program where the disk is mounted. */
  get inside(): string[] {
    return ["nsenter", `--target=${this.holder.pid}`, "--user", "--mount", "--preserve-credentials", "--"];
  }

  /** One of its files, as this process reaches it. */
  path(name = ""): string {
    return join(`/proc/${this.holder.pid}/root`, this.folder, name);
  }

  get freeBytes(): number {
    const { bavail, bsize } = statfsSync(this.path());
    return bavail * bsize;
  }

  /** Does what another program would: takes all of its free space but `leftBytes`. */
  fill(leftBytes = 0): void {
    try {
      appendFileSync(this.path("other"), Buffer.alloc(Math.max(0, this.freeBytes - leftBytes)));
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ENOSPC") throw error;
    }
  }

  unfill(): void {
    rmSync(this.path("other"), { force: true });
  }

  close(): void {
    this.holder.stdin?.end();
  }
}
