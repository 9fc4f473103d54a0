import { hash } from "node:crypto";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import { Cause } from "../../gen/fairlead/v1/message_pb.ts";

// Indexes on single fields cannot bound the cost of a filter on two, whose values may each be common and never meet.
// So a failure is posted under a term for every combination of source, target and tenant that would find it, and any
// filter reads one term. Cause and replay have few values, and are the "state" that follows the term in the key.

/** What a failure can be found by. */
export interface Facets {
  /** When it failed, in milliseconds since 1970. */
  at: number;
  state: number;
  tenant: string;
  sourceSite: string;
  sourceAdapter: string;
  targetSite: string;
  targetAdapter: string;
  ownId: string;
  messageId: string;
  correlationId: string;
}

/** Stands for no bound. */
export const FAR = Number.MAX_SAFE_INTEGER;

/** A filter as the index reads it. Empty text matches anything. */
export interface Query {
  ids: string[];
  states: number[];
  source: string;
  target: string;
  tenant: string;
  message: string;
  sinceMs: number;
  untilMs: number;
}

type TermField = "source" | "target" | "tenant" | "message";

export const CAUSES: readonly Cause[] = Object.values(Cause).filter(
  (cause): cause is Cause => typeof cause === "number" && cause !== Cause.UNSPECIFIED,
);

export function stateOf(cause: Cause, replayed: boolean): number {
  return 2 * (CAUSES.includes(cause) ? cause : Cause.UNKNOWN) + Number(replayed);
}

export function causeOf(state: number): Cause {
  return state >> 1;
}

export function facetsOf({ message, cause, site, place, failedAt }: Failure): Facets {
  return {
    at: failedAt === undefined ? 0 : timestampMs(failedAt),
    state: stateOf(cause, false),
    tenant: message?.tenant || (place?.tenant ?? ""),
    sourceSite: message?.source?.site ?? "",
    sourceAdapter: message?.source?.adapter ?? "",
    // A broadcast, or a message sent by capability, was for the queue in which it failed.
    targetSite: message?.target?.site || place?.link || (place?.adapter ? site : ""),
    targetAdapter: message?.target?.adapter || (place?.adapter ?? ""),
    ownId: message?.id ?? "",
    messageId: message?.messageId ?? "",
    correlationId: message?.correlationId ?? "",
  };
}

/** The texts under which a filter finds an address, the empty one included. */
function spellings(site: string, adapter: string): string[] {
  return site === "" ? [""] : adapter === "" ? ["", site] : ["", site, `${site}/${adapter}`];
}

/** The ids under which a filter's `message` finds the failure, each once. */
export function messageKeysOf({ ownId, messageId, correlationId }: Facets): string[] {
  return [...new Set([ownId, messageId, correlationId])].filter((key) => key !== "");
}

export function termOf({ source, target, tenant, message }: Pick<Query, TermField>): bigint {
  return hash("sha256", JSON.stringify([source, target, tenant, message]), "buffer").readBigInt64BE();
}

/** The term of every filter that finds the failure and has this `message`. */
export function termsOf(facets: Facets, message: string): bigint[] {
  const tenants = facets.tenant === "" ? [""] : ["", facets.tenant];
  return spellings(facets.sourceSite, facets.sourceAdapter).flatMap((source) =>
    spellings(facets.targetSite, facets.targetAdapter).flatMap((target) =>
      tenants.map((tenant) => termOf({ source, target, tenant, message })),
    ),
  );
}

/** The last word on every row that a search returns, since a term is only a hash. */
export function matches(facets: Facets, query: Query): boolean {
  return (
    query.states.includes(facets.state) &&
    facets.at >= query.sinceMs &&
    facets.at < query.untilMs &&
    (query.tenant === "" || query.tenant === facets.tenant) &&
    (query.message === "" || messageKeysOf(facets).includes(query.message)) &&
    spellings(facets.sourceSite, facets.sourceAdapter).includes(query.source) &&
    spellings(facets.targetSite, facets.targetAdapter).includes(query.target)
  );
}
