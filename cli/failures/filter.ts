import { create } from "@bufbuild/protobuf";
import { type Timestamp, timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type FailureFilter, FailureFilterSchema, type FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause, CauseSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { checkSiteOrAddress } from "../../lib/address.ts";
import { invalid, quote } from "../../lib/errors.ts";
import type { Stubs } from "../../lib/grpc/client.ts";
import { parseDuration } from "../../lib/units.ts";

export type Feedback = Stubs<typeof FeedbackService>;

const FILTERS = ["cause", "source", "target", "tenant", "message", "since", "until"] as const;

export type FilterOptions = { [Name in (typeof FILTERS)[number]]?: string } & { includeReplayed?: boolean };

export function filterFrom(options: FilterOptions, ids: string[] = []): FailureFilter {
  // An unset variable in a script must not widen a purge to everything.
  for (const name of FILTERS) if (options[name] === "") throw invalid(`--${name}`, "empty; give a value");
  if (ids.includes("")) throw invalid("ID", "empty; give a failure's id");
  const { cause, source, target, tenant, message, since, until, includeReplayed } = options;
  return create(FailureFilterSchema, {
    ids,
    cause: cause === undefined ? Cause.UNSPECIFIED : causeFrom(cause),
    source: source && checkSiteOrAddress(source, "--source"),
    target: target && checkSiteOrAddress(target, "--target"),
    tenant,
    message,
    since: since === undefined ? undefined : timeFrom(since, "--since"),
    until: until === undefined ? undefined : timeFrom(until, "--until"),
    includeReplayed,
  });
}

function causeFrom(text: string): Cause {
  const causes = CauseSchema.values.filter(({ number }) => number !== Cause.UNSPECIFIED);
  const cause = causes.find(({ localName }) => localName === text.toUpperCase().replace("-", "_"));
  if (cause !== undefined) return cause.number;
  throw invalid("--cause", `${quote(text)} is not one of ${causes.map(({ localName }) => localName).join(", ")}`);
}

/** A time without a zone is UTC, as every time that Fairlead prints. */
function timeFrom(text: string, flag: string): Timestamp {
  if (/^[\d.]+ ?[a-z]+$/i.test(text)) return timestampFromMs(Math.max(0, Date.now() - parseDuration(text, flag)));
  const [, day, time = "00:00", zone = "Z"] =
    /^(\d{4}-\d\d-\d\d)(?:[T ]([\d:.]+)(Z|[+-]\d\d:\d\d)?)?$/.exec(text) ?? [];
  const ms = Date.parse(`${day}T${time}${zone}`);
  // Date reads 30 February as a day of March.
  if (!Number.isNaN(ms) && new Date(`${day}`).toISOString().startsWith(`${day}`)) return timestampFromMs(ms);
  throw invalid(flag, `${quote(text)} is not a time; write 2026-03-01, 2026-03-01T12:00, or an age such as 2h`);
}
