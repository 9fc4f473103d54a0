import { isUtf8 } from "node:buffer";
import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import type { LedgerEntry } from "../../gen/fairlead/v1/feedback_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { asBuffer, NO_BYTES } from "../../lib/bytes.ts";
import { FairleadError, invalid } from "../../lib/errors.ts";
import { causeName } from "../../lib/routing/notice.ts";
import { formatBytes, KIB, parseCount } from "../../lib/units.ts";
import { bodyJson, messageJson } from "../message-json.ts";
import { counted, grouped, jsonLine, note, print, printJson, table, write } from "../output.ts";
import { describePlace } from "../place.ts";
import { type Feedback, type FilterOptions, filterFrom } from "./filter.ts";

export interface ReadOptions extends FilterOptions {
  limit?: string;
  json?: boolean;
  body?: boolean;
}

const PAGE = 1000;
const SHOWN_BODY_BYTES = 4 * KIB;

export async function list(feedback: Feedback, options: ReadOptions): Promise<void> {
  const filter = filterFrom(options);
  const limit = parseCount(options.limit ?? "0", "--limit", 0) || Number.POSITIVE_INFINITY;
  let listed = 0;
  let pageToken = "";
  do {
    const page = await feedback.listFailures({ filter, pageToken, pageSize: Math.min(PAGE, limit - listed) });
    const heading = listed === 0 ? [["ID", "FAILED", "CAUSE", "FROM", "TO", "DETAIL"]] : [];
    if (options.json) await write(page.entries.map((entry) => jsonLine(entryJson(entry))).join(""));
    else if (page.entries.length > 0) await print(...table([...heading, ...page.entries.map(cells)]));
    listed += page.entries.length;
    pageToken = page.nextPageToken;
  } while (pageToken !== "" && listed < limit);
  if (pageToken !== "") note(`these are the newest ${grouped(listed)}; --limit 0 lists them all`);
  if (listed === 0 && !options.json) note("no failure matches");
}

export async function count(feedback: Feedback, options: ReadOptions): Promise<void> {
  const { total, causes } = await feedback.countFailures({ filter: filterFrom(options) });
  const counts = causes.map(({ cause, count }) => [causeName(cause), count] as const);
  if (options.json) return printJson({ total, causes: Object.fromEntries(counts) });
  await print(...table(counts.map(([cause, count]) => [cause, grouped(count)])), counted(total, "failure"));
}

export async function show(feedback: Feedback, id: string, options: ReadOptions): Promise<void> {
  if (options.body && options.json) throw invalid("--body", "give either this or --json");
  const entry = (await feedback.getFailure({ id })).entry as LedgerEntry;
  const { message, bodyLost, attempts } = entry.failure as Failure;
  const body = asBuffer(message?.body ?? NO_BYTES);
  if (options.body && bodyLost) throw new FairleadError("DATA_LOSS", "its body was damaged on disk, and is lost");
  if (options.body) return write(body);
  const fields = entryJson(entry);
  if (options.json) return printJson({ ...fields, ...(bodyLost ? {} : bodyJson(body)) });
  const { message: about, attempts: _attempts, bodyBytes: _bytes, bodyLost: _lost, ...own } = fields;
  const { headers = {}, ...rest } = about;
  await print(
    ...table([
      ...rowsOf(own, ""),
      ...rowsOf(rest, "message."),
      ...rowsOf(headers as object, "header "),
      ...attempts.map(({ endedAt, reason }, index) => [`attempt ${index + 1}`, `${isoOf(endedAt)}  ${reason}`]),
      ["body", bodyLost ? "lost: it was damaged on disk" : formatBytes(body.length)],
    ]),
    ...previewOf(body),
  );
}

function entryJson({ failure, bodyBytes, replayedAt }: LedgerEntry) {
  const { id, cause, detail, site, place, failedAt, attempts, bodyLost, message } = failure as Failure;
  return {
    id,
    cause: causeName(cause),
    detail,
    site,
    place: describePlace(place),
    failedAt: isoOf(failedAt),
    replayedAt: isoOf(replayedAt),
    attempts: attempts.map(({ endedAt, reason }) => ({ endedAt: isoOf(endedAt), reason })),
    message: { id: message?.id, ...(message && messageJson(message)) } as Record<string, unknown>,
    bodyBytes,
    bodyLost,
  };
}

function cells({ failure, replayedAt }: LedgerEntry): string[] {
  const { id, failedAt, cause, message, detail } = failure as Failure;
  const to = message?.broadcast ? `topic ${message.broadcast.topic}` : formatAddress(message?.target);
  const time = isoOf(failedAt)?.replace(/\.\d+/, "") ?? "";
  return [
    id,
    time,
    causeName(cause),
    formatAddress(message?.source),
    to,
    `${replayedAt ? "(replayed) " : ""}${detail}`,
  ];
}

function rowsOf(fields: object, prefix: string): string[][] {
  return Object.entries(fields)
    .filter(([, value]) => value !== undefined && value !== null)
    .map(([name, value]) => [prefix + name, typeof value === "string" ? value : JSON.stringify(value)]);
}

function previewOf(body: Buffer): string[] {
  if (body.length === 0) return [];
  if (!isUtf8(body)) return ["", "(not text; --body prints its bytes)"];
  const cut = body.length > SHOWN_BODY_BYTES ? ["(cut short; --body prints all of it)"] : [];
  return ["", ...body.toString("utf8", 0, SHOWN_BODY_BYTES).split(/\r?\n/), ...cut];
}

function isoOf(time: Timestamp | undefined): string | null {
  return time === undefined ? null : timestampDate(time).toISOString();
}
