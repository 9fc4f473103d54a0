import { createInterface } from "node:readline/promises";
import { timestampFromMs, timestampMs } from "@bufbuild/protobuf/wkt";
import type { FailureFilter } from "../../gen/fairlead/v1/feedback_pb.ts";
import { parseAddress } from "../../lib/address.ts";
import { FairleadError, invalid, quote } from "../../lib/errors.ts";
import { readBody } from "../input.ts";
import { Outage } from "../outage.ts";
import { counted, grouped, note, print, printJson } from "../output.ts";
import { Progress } from "../progress.ts";
import { type Feedback, type FilterOptions, filterFrom } from "./filter.ts";

export interface ChangeOptions extends FilterOptions {
  all?: boolean;
  to?: string;
  body?: string;
  file?: string;
  yes?: boolean;
  json?: boolean;
}

const CALL = { timeoutMs: 60_000 };
const OUTAGE_MS = 15_000;
const MAX_REFUSALS_SHOWN = 100;

export async function replay(feedback: Feedback, ids: string[], options: ChangeOptions): Promise<void> {
  if (ids.length > 0 === Boolean(options.all)) throw invalid("ID", "give either failures' ids or --all");
  const filter = filterFrom(options, ids);
  const target = options.to === undefined ? undefined : parseAddress(options.to, "--to");
  const body = await newBody(ids, options);
  await checkKnown(feedback, ids);
  const { total } = await feedback.countFailures({ filter });
  const refusals: { id: string; reason: string }[] = [];
  let replayed = 0;
  let refused = 0;
  let pageToken = "";
  await inShares(
    () => `replayed ${grouped(replayed)} of ${grouped(total)}`,
    async () => {
      const share = await feedback.replayFailures({ filter, target, body, pageToken }, CALL);
      replayed += share.replayed;
      refused += share.refusals.length;
      for (const { id, reason } of share.refusals)
        if (refusals.length < MAX_REFUSALS_SHOWN) refusals.push({ id, reason });
      pageToken = share.nextPageToken;
      return pageToken !== "";
    },
  );
  for (const { id, reason } of refusals) note(`${id}: ${reason}`);
  const skipped = new Set(ids).size - replayed - refused;
  if (skipped > 0) note(`passed over ${counted(skipped, "failure")}: replayed before, or outside the filters`);
  await (options.json ? printJson({ replayed, refused, refusals }) : print(`replayed ${counted(replayed, "message")}`));
  if (refused > 0) throw new FairleadError("ABORTED", `the ledger keeps ${counted(refused, "message")} not replayed`);
}

export async function purge(feedback: Feedback, ids: string[], options: ChangeOptions): Promise<void> {
  const filter = filterFrom({ ...options, includeReplayed: options.all || ids.length > 0 }, ids);
  if (!options.yes && !process.stdin.isTTY)
    throw invalid("--yes", "there is no terminal to ask on; give this to purge");
  await checkKnown(feedback, ids);
  const settled = await upToNow(feedback, filter);
  const total = settled === undefined ? 0n : (await feedback.countFailures({ filter: settled })).total;
  if (total > 0 && !options.yes && !(await agrees(`Delete ${counted(total, "failed message")} for good?`))) {
    throw new FairleadError("CANCELLED", "nothing was purged");
  }
  let purged = 0;
  if (total > 0) {
    await inShares(
      () => `purged ${grouped(purged)} of ${grouped(total)}`,
      async () => {
        const share = await feedback.purgeFailures({ filter: settled, all: true }, CALL);
        purged += share.purged;
        return share.more;
      },
    );
  }
  await (options.json ? printJson({ purged }) : print(`purged ${counted(purged, "failure")}`));
}

async function newBody(ids: string[], { body, file }: ChangeOptions): Promise<Buffer | undefined> {
  if (body === undefined && file === undefined) return undefined;
  if (body !== undefined && file !== undefined) throw invalid("--body", "give either this or --file");
  if (ids.length !== 1) throw invalid(body === undefined ? "--file" : "--body", "a new body goes with exactly one ID");
  return readBody(body, { file });
}

/** A mistyped id is an error before anything is changed. */
async function checkKnown(feedback: Feedback, ids: string[]): Promise<void> {
  if (ids.length === 0) return;
  const unknown = new Set(ids);
  let pageToken = "";
  do {
    const page = await feedback.listFailures({
      filter: { ids, includeReplayed: true },
      pageSize: ids.length,
      pageToken,
    });
    for (const { failure } of page.entries) unknown.delete(failure?.id ?? "");
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  if (unknown.size === 0) return;
  const which = [...unknown].slice(0, 5).map(quote).join(", ");
  throw new FairleadError("NOT_FOUND", `this site's ledger has no failure ${which}; see \`fairlead failures list\``);
}

/** The filter, ended at its newest match so that what fails while the person thinks is kept; undefined without one. */
async function upToNow(feedback: Feedback, filter: FailureFilter): Promise<FailureFilter | undefined> {
  const [newest] = (await feedback.listFailures({ filter, pageSize: 1 })).entries;
  const failedAt = newest?.failure?.failedAt;
  return newest && { ...filter, until: timestampFromMs((failedAt === undefined ? 0 : timestampMs(failedAt)) + 1) };
}

async function agrees(question: string): Promise<boolean> {
  const terminal = createInterface({ input: process.stdin, output: process.stderr });
  const closed = new Promise<string>((resolve) => terminal.on("close", () => resolve("")));
  const answer = await Promise.race([terminal.question(`${question} [y/N] `).catch(() => ""), closed]);
  terminal.close();
  return /^y(es)?$/i.test(answer.trim());
}

/** Runs `share` until it says that no more is left, showing progress and waiting through a restart of the site. */
async function inShares(describe: () => string, share: () => Promise<boolean>): Promise<void> {
  const progress = new Progress(describe);
  const outage = new Outage(OUTAGE_MS);
  try {
    for (let more = true; more; ) {
      try {
        more = await share();
        outage.over();
      } catch (error) {
        await outage.wait(error);
      }
    }
  } finally {
    progress.end();
  }
}
