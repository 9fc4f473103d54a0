import { type Timestamp, timestampDate } from "@bufbuild/protobuf/wkt";
import type { LedgerEntry } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { asText, toCsv } from "../../lib/csv.ts";
import { causeName, destinationOf } from "./format.ts";

const MEANINGS: Partial<Record<Cause, string>> = {
  [Cause.BAD_APP]: "Unknown adapter",
  [Cause.BAD_SITE]: "Unknown site",
  [Cause.BAD_TENANT]: "Tenant not served",
  [Cause.EXPIRED]: "TTL ran out",
  [Cause.REJECTED]: "Consumer gave up",
  [Cause.OVERFLOW]: "Queue full or too large",
  [Cause.OTHER]: "Malformed or other",
};

export function meaningOf(cause: Cause): string {
  return MEANINGS[cause] ?? "From a newer site";
}

export function causeNamed(name: string | undefined): Cause {
  const cause = Cause[name as keyof typeof Cause];
  return typeof cause === "number" ? cause : Cause.UNSPECIFIED;
}

export function failuresCsv(entries: LedgerEntry[]): string {
  const time = (at: Timestamp | undefined): string => (at === undefined ? "" : timestampDate(at).toISOString());
  const texts = ["failure_id", "cause", "detail", "source", "target", "tenant", "id", "message_id", "correlation_id"];
  return toCsv(
    ["failed_at", ...texts, "attempts", "body_bytes", "replayed_at"],
    entries.map(({ failure, bodyBytes, replayedAt }) => [
      time(failure?.failedAt),
      ...[
        failure?.id,
        causeName(failure?.cause ?? Cause.UNKNOWN),
        failure?.detail,
        formatAddress(failure?.message?.source),
        destinationOf(failure?.message),
        failure?.message?.tenant,
        failure?.message?.id,
        failure?.message?.messageId,
        failure?.message?.correlationId,
      ].map((text) => asText(text ?? "")),
      failure?.attempts.length ?? 0,
      bodyBytes,
      time(replayedAt),
    ]),
  );
}
