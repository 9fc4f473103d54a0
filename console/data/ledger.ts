import { create, type MessageInitShape, toJsonString } from "@bufbuild/protobuf";
import {
  type FailureFilter,
  FailureFilterSchema,
  type LedgerEntry,
  LedgerEntrySchema,
  type ReplayFailuresRequestSchema,
  type ReplayRefusal,
} from "../../gen/fairlead/v1/feedback_pb.ts";
import { FairleadError } from "../../lib/errors.ts";
import { formatBytes, MIB } from "../../lib/units.ts";
import { type Api, feedback } from "./api.ts";

// Work on many failures at once. Each call does a bounded share, so each of these is a loop that reports as it goes.

type Progress = (done: number) => void;

const MAX_REFUSALS_KEPT = 5;
export const MAX_EXPORTED = 50_000;
const MAX_EXPORTED_BODY_BYTES = 128 * MIB;
const PARALLEL_READS = 5;

export function filterOf(fields: MessageInitShape<typeof FailureFilterSchema>): FailureFilter {
  return create(FailureFilterSchema, fields);
}

export interface Replayed {
  replayed: number;
  refused: number;
  /** The first few. */
  refusals: ReplayRefusal[];
}

type Replay = Omit<MessageInitShape<typeof ReplayFailuresRequestSchema>, "$typeName">;

export async function replay(api: Api, request: Replay, progress: Progress): Promise<Replayed> {
  const result: Replayed = { replayed: 0, refused: 0, refusals: [] };
  let pageToken = "";
  do {
    const page = await api.call(feedback.replayFailures, { ...request, pageToken });
    result.replayed += page.replayed;
    result.refused += page.refusals.length;
    result.refusals = [...result.refusals, ...page.refusals].slice(0, MAX_REFUSALS_KEPT);
    progress(result.replayed);
    pageToken = page.nextPageToken;
  } while (pageToken !== "");
  return result;
}

export async function purge(api: Api, filter: FailureFilter, progress: Progress): Promise<number> {
  for (let done = 0; ; ) {
    const { purged, more } = await api.call(feedback.purgeFailures, { filter, all: true });
    done += purged;
    progress(done);
    if (!more) return done;
  }
}

/** The newest MAX_EXPORTED that match, without their bodies. */
export async function listAll(api: Api, filter: FailureFilter, progress: Progress): Promise<LedgerEntry[]> {
  const entries: LedgerEntry[] = [];
  let pageToken = "";
  do {
    const page = await api.call(feedback.listFailures, { filter, pageSize: 1000, pageToken });
    progress(entries.push(...page.entries));
    pageToken = page.nextPageToken;
  } while (pageToken !== "" && entries.length < MAX_EXPORTED);
  return entries;
}

/** A line of JSON for each entry, with its body. */
export async function readWhole(api: Api, entries: LedgerEntry[], progress: Progress): Promise<string[]> {
  const bodyBytes = entries.reduce((sum, entry) => sum + entry.bodyBytes, 0);
  if (bodyBytes > MAX_EXPORTED_BODY_BYTES) {
    throw new FairleadError(
      "RESOURCE_EXHAUSTED",
      `these bodies come to ${formatBytes(bodyBytes)}, and an export holds ${formatBytes(MAX_EXPORTED_BODY_BYTES)}; narrow the filter`,
    );
  }
  const lines: string[] = [];
  for (let start = 0; start < entries.length; start += PARALLEL_READS) {
    const reads = entries
      .slice(start, start + PARALLEL_READS)
      .map(({ failure }) => api.call(feedback.getFailure, { id: failure?.id }));
    for (const { entry } of await Promise.all(reads)) {
      if (entry !== undefined) lines.push(`${toJsonString(LedgerEntrySchema, entry)}\n`);
    }
    progress(lines.length);
  }
  return lines;
}
