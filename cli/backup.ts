import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { cp, mkdir, open, readdir, rename, rm, rmdir } from "node:fs/promises";
import { join, resolve, sep } from "node:path";
import { ProcessService } from "../gen/fairlead/v1/process_pb.ts";
import { FairleadError, invalid, quote } from "../lib/errors.ts";
import { formatBytes } from "../lib/units.ts";
import { counted, print } from "./output.ts";
import { Progress } from "./progress.ts";
import type { SiteConnection } from "./site-connection.ts";

const COPY_TIMEOUT_MS = 6 * 3_600_000;

/** The Router goes first: a failure moves from its store to the ledger, so it is in at least one of the copies. */
const PROCESSES = ["router", "feedback", "registry"] as const;

/** What a site needs beside its stores. */
const PLAIN_FOLDERS = ["config", "tls", "authority"];

/** Has each process copy its store, and gathers the copies and the configuration in `folder`. */
export async function backUp(site: SiteConnection, folder: string, givenRoot: string | undefined): Promise<void> {
  const target = resolve(folder);
  if (existsSync(target) && (await readdir(target).catch(() => [target])).length > 0) {
    throw invalid("FOLDER", `${quote(folder)} is not an empty folder; name a new one, so that nothing is overwritten`);
  }
  const processes = PROCESSES.map((name) => site[name].stubs(ProcessService));
  const [router] = await Promise.all(processes.map((each) => each.getProcess({})));
  const root = resolve(givenRoot ?? router?.root ?? "");
  if (!existsSync(join(root, "data"))) {
    const mend = "run this on the site's own machine, and give --root if its folder has another path there";
    throw new FairleadError("FAILED_PRECONDITION", `cannot see the site's data in ${quote(root)}; ${mend}`);
  }
  if (`${target}${sep}`.startsWith(join(root, "config", sep)))
    throw invalid("FOLDER", "choose one outside the site's config/");
  const name = randomUUID();
  const staging = join(root, "data", "backups", name);
  // Its data/ gets that name last, so a copy that was cut short cannot be taken for a whole one.
  const partial = join(target, "data.partial");
  let step = "";
  const progress = new Progress(() => `copying ${step}`);
  try {
    await mkdir(target, { recursive: true, mode: 0o700 });
    for (const [index, each] of processes.entries()) {
      step = `the store of the ${PROCESSES[index]} process`;
      await each.backup({ name }, { timeoutMs: COPY_TIMEOUT_MS });
    }
    if (!existsSync(staging)) throw invalid("--root", `${quote(root)} is not the folder of the site that answered`);
    step = `to ${target}`;
    await rename(staging, partial).catch(() => cp(staging, partial, { recursive: true }));
    await copyIfThere(join(root, "data", "audit"), join(partial, "audit"));
    for (const each of PLAIN_FOLDERS) await copyIfThere(join(root, each), join(target, each));
    const sizes = await flush(target);
    await rename(partial, join(target, "data"));
    const bytes = formatBytes(sizes.reduce((sum, size) => sum + size, 0));
    progress.end();
    await print(`${router?.site} is copied to ${target}: ${counted(sizes.length, "file")}, ${bytes}`);
  } finally {
    progress.end();
    await rm(staging, { recursive: true, force: true });
    await rm(partial, { recursive: true, force: true });
    await rmdir(join(root, "data", "backups")).catch(() => {});
  }
}

async function copyIfThere(from: string, to: string): Promise<void> {
  if (existsSync(from)) await cp(from, to, { recursive: true, dereference: true });
}

/** Puts every file under `folder` on disk, and gives their sizes. */
async function flush(folder: string): Promise<number[]> {
  const sizes: number[] = [];
  for (const entry of await readdir(folder, { recursive: true, withFileTypes: true })) {
    if (!entry.isFile()) continue;
    const file = await open(join(entry.parentPath, entry.name));
    try {
      await file.sync();
      sizes.push((await file.stat()).size);
    } finally {
      await file.close();
    }
  }
  return sizes;
}
