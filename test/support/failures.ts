import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import type { Site } from "./site.ts";
import { until } from "./until.ts";

/** Waits until a site's ledger holds a failure of the message with this id that is not replayed, and gives it. */
export function failureOf(site: Site, messageId: string): Promise<Failure> {
  const find = async () =>
    (await site.feedback.call.listFailures({ filter: { message: messageId } })).entries[0]?.failure;
  return until(find, { what: `the ledger of ${site.name} to hold ${messageId}` });
}
