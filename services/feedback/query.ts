import { create } from "@bufbuild/protobuf";
import { type Timestamp, timestampMs } from "@bufbuild/protobuf/wkt";
import { type FailureFilter, FailureFilterSchema } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { checkSiteOrAddress } from "../../lib/address.ts";
import { FairleadError, invalid, quote } from "../../lib/errors.ts";
import { type Caller, seesTenant } from "../../lib/security/caller.ts";
import type { Position } from "./search.ts";
import { CAUSES, FAR, type Query, stateOf } from "./terms.ts";

const MAX_IDS = 1000;

/** Checks a filter, and narrows it to the tenant that the caller is confined to. */
export function queryOf(given: FailureFilter | undefined, caller: Caller): Query {
  const filter = given ?? create(FailureFilterSchema);
  const { ids, cause, message, since, until } = filter;
  if (ids.length > MAX_IDS) throw invalid("filter.ids", `${ids.length} ids is over the limit of ${MAX_IDS}`);
  if (cause !== Cause.UNSPECIFIED && !CAUSES.includes(cause)) throw invalid("filter.cause", `${cause} is no cause`);
  const tenant = filter.tenant || caller.tenant;
  if (!seesTenant(caller, tenant)) {
    throw new FairleadError("PERMISSION_DENIED", `this token sees only the tenant ${quote(caller.tenant)}`);
  }
  const causes = cause === Cause.UNSPECIFIED ? CAUSES : [cause];
  const replays = filter.includeReplayed ? [false, true] : [false];
  return {
    ids,
    states: causes.flatMap((each) => replays.map((replayed) => stateOf(each, replayed))),
    source: filter.source && checkSiteOrAddress(filter.source, "filter.source"),
    target: filter.target && checkSiteOrAddress(filter.target, "filter.target"),
    tenant,
    message,
    sinceMs: since === undefined ? -FAR : msOf(since, "filter.since"),
    untilMs: until === undefined ? FAR : msOf(until, "filter.until"),
  };
}

function msOf(time: Timestamp, field: string): number {
  const { seconds, nanos } = time;
  if (seconds >= -62_135_596_800n && seconds <= 253_402_300_799n && nanos >= 0 && nanos < 1e9) return timestampMs(time);
  throw invalid(field, "this is not a time in the years 1 to 9999");
}

export function picksEverything(filter: FailureFilter | undefined): boolean {
  const { ids = [], cause, source, target, tenant, message, since, until } = filter ?? {};
  return ![ids.length, cause, source, target, tenant, message, since, until].some(Boolean);
}

/** Where a listing or a replay goes on. */
export interface Bookmark {
  after: Position;
  throughSeq: number;
}

export function tokenOf({ after, throughSeq }: Bookmark): string {
  return [after.at, after.seq, throughSeq].join("_");
}

export function bookmarkOf(token: string): Bookmark | undefined {
  if (token === "") return undefined;
  if (!/^-?\d{1,16}(_\d{1,16}){2}$/.test(token)) throw invalid("page_token", "give the last answer's next_page_token");
  const [at, seq, throughSeq] = token.split("_").map(Number) as [number, number, number];
  return { after: { at, seq }, throughSeq };
}
