import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import { type Site, until } from "../support/index.ts";

/** Waits for a site's ledger to hold a failure whose message has this body. */
export function failureOf(site: Site, body: string): Promise<Failure> {
  const find = async () => {
    const { entries } = await site.feedback.call.listFailures({ pageSize: 1000 });
    for (const entry of entries.filter(({ bodyBytes }) => bodyBytes === Buffer.byteLength(body))) {
      const failure = (await site.feedback.call.getFailure({ id: entry.failure?.id })).entry?.failure;
      if (Buffer.from(failure?.message?.body ?? []).toString() === body) return failure;
    }
  };
  return until(find, { what: `the ledger of ${site.name} to hold "${body}"`, everyMs: 100 });
}
