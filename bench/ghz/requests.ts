import { writeFileSync } from "node:fs";
import { join } from "node:path";
import type { Job } from "../support/job.ts";
import { envelopeTo } from "../support/sites.ts";

/** Writes the job as one request to Central, and gives the flags that make ghz send it instead of a scenario's own. */
export function requestFlags(folder: string, job: Job): string[] {
  const messages = Array.from({ length: job.count }, (_, index) => ({
    ...envelopeTo("central"),
    body: job.body(index).toString("base64"),
  }));
  const file = join(folder, `request-${job.count}.json`);
  writeFileSync(file, JSON.stringify(job.count === 1 ? { message: messages[0] } : { messages }));
  return ["--data-file", file];
}

/** Ends a run by time. The calls under way are waited for, so that each has a known outcome. */
export function forSeconds(seconds: number): string[] {
  return ["--duration", `${seconds}s`, "--duration-stop", "wait"];
}
