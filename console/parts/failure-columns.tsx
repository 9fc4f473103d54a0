import type { LedgerEntry } from "../../gen/fairlead/v1/feedback_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { href } from "../data/route.ts";
import { bytes, causeName, destinationOf, NOTHING } from "../model/format.ts";
import { Ago, Badge } from "./basics.tsx";
import type { Column } from "./table.tsx";

export const idOf = (entry: LedgerEntry): string => entry.failure?.id ?? "";

export const FAILURE_COLUMNS: Column<LedgerEntry>[] = [
  {
    title: "Cause",
    kind: "wide",
    cell: ({ failure, replayedAt }) => (
      <div class="lines">
        <Badge tone={replayedAt ? "quiet" : "bad"}>{causeName(failure?.cause ?? Cause.UNKNOWN)}</Badge>{" "}
        {replayedAt && <Badge tone="good">Replayed</Badge>}
      </div>
    ),
  },
  {
    title: "Detail",
    kind: "wide",
    cell: (entry) => (
      <a class="clamp detail" href={href("failure", { id: idOf(entry) })}>
        {entry.failure?.detail || "No detail"}
      </a>
    ),
  },
  {
    title: "From and to",
    kind: "wide",
    cell: ({ failure }) => (
      <>
        <span class="name">{formatAddress(failure?.message?.source) || NOTHING}</span>
        <small>→&nbsp;{destinationOf(failure?.message) || NOTHING}</small>
      </>
    ),
  },
  { title: "Size", kind: "figure", cell: ({ bodyBytes }) => bytes(bodyBytes) },
  { title: "Failed", kind: "figure", cell: ({ failure }) => <Ago at={failure?.failedAt} /> },
];
