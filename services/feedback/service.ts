import { toJson } from "@bufbuild/protobuf";
import { type FailureFilter, FailureFilterSchema, FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { FairleadError, invalid, quote } from "../../lib/errors.ts";
import { type Implementation, implement } from "../../lib/grpc/handlers.ts";
import { pageSizeOf } from "../../lib/grpc/paging.ts";
import { seesTenant } from "../../lib/security/caller.ts";
import type { Security } from "../../lib/security/security.ts";
import { MIB } from "../../lib/units.ts";
import { type EventLog, purgedEvent } from "./events.ts";
import type { Ledger } from "./ledger.ts";
import { bookmarkOf, picksEverything, queryOf, tokenOf } from "./query.ts";
import type { Replayer } from "./replay.ts";
import { countByCause, entryOf, search, wholeEntryOf } from "./search.ts";
import type { Row } from "./tables.ts";

/** Under the 4 MiB that a gRPC client takes by default. */
const MAX_PAGE_BYTES = 3 * MIB;
const PURGE_SHARE = { order: "oldest", limit: 2000, maxBytes: 128 * MIB, withBodies: true } as const;

export function feedbackService(
  ledger: Ledger,
  events: EventLog,
  replayer: Replayer,
  security: Pick<Security, "audit">,
): Implementation {
  return implement(FeedbackService, {
    listFailures({ filter, pageSize, pageToken }, { caller }) {
      const query = queryOf(filter, caller);
      const range = { after: bookmarkOf(pageToken)?.after, limit: pageSizeOf(pageSize), maxBytes: MAX_PAGE_BYTES };
      const { rows, more } = ledger.read((tables) => search(tables, query, { ...range, order: "newest" }));
      const nextPageToken = more ? tokenOf({ after: rows.at(-1) as Row, throughSeq: 0 }) : "";
      return { entries: rows.map(entryOf), nextPageToken };
    },

    getFailure: ({ id }, { caller }) =>
      ledger.read((tables) => {
        const row = tables.byId(id);
        if (row !== undefined && seesTenant(caller, row.tenant)) return { entry: wholeEntryOf(tables, row) };
        throw new FairleadError("NOT_FOUND", `this site's ledger has no failure ${quote(id)}`);
      }),

    countFailures({ filter }, { caller }) {
      const counts = ledger.read((tables) => countByCause(tables, queryOf(filter, caller)));
      const causes = [...counts].sort(([a, ofA], [b, ofB]) => ofB - ofA || a - b);
      return {
        causes: causes.map(([cause, count]) => ({ cause, count: BigInt(count) })),
        total: BigInt(causes.reduce((sum, [, count]) => sum + count, 0)),
      };
    },

    async replayFailures(request, { caller, signal }) {
      const confined = caller.tenant !== "";
      const response = await replayer.replay({ ...request, confined }, queryOf(request.filter, caller), signal);
      security.audit("replay-failures", caller, {
        filter: described(request.filter),
        target: formatAddress(request.target),
        newBody: request.body !== undefined,
        replayed: response.replayed,
      });
      return response;
    },

    async purgeFailures({ filter, all }, { caller, signal }) {
      if (!all && picksEverything(filter)) throw invalid("all", "the filter picks every failure; set all to mean it");
      const query = queryOf(filter, caller);
      await events.catchUp();
      signal.throwIfAborted();
      const { rows, more } = ledger.read((tables) => search(tables, query, PURGE_SHARE));
      if (rows.length > 0) await events.append([purgedEvent(rows.map(({ id }) => id))]);
      security.audit("purge-failures", caller, { filter: described(filter), purged: rows.length });
      return { purged: rows.length, more };
    },
  });
}

/** For the audit log, where a thousand ids would not do. */
function described(filter: FailureFilter | undefined): unknown {
  return filter && toJson(FailureFilterSchema, { ...filter, ids: filter.ids.slice(0, 20) });
}
