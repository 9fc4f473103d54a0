import {
  CountFailuresResponseSchema,
  FailureFilterSchema,
  type LedgerEntry,
  LedgerEntrySchema,
  ListFailuresResponseSchema,
  PurgeFailuresRequestSchema,
  PurgeFailuresResponseSchema,
  ReplayFailuresRequestSchema,
  ReplayFailuresResponseSchema,
} from "../../../gen/fairlead/v1/feedback_pb.ts";
import { FairleadError } from "../../../lib/errors.ts";
import { fieldsOf, shapeOf } from "../json/contract-shapes.ts";
import { TEXT } from "../json/scalars.ts";
import { struct } from "../json/shape.ts";
import { PAGE_PARAMETERS, type PageQuery } from "./pages.ts";
import { type Call, type Route, route } from "./route.ts";

const ONE_FAILURE = {
  parameters: [{ name: "id", shape: TEXT, about: "The failure's id." }],
  refusals: { 404: "The ledger has no such failure." },
};

export const FAILURE_ROUTES: Route[] = [
  route({
    id: "listFailures",
    method: "GET",
    path: "/v1/failures",
    summary: "List the failures, without their bodies",
    parameters: [...fieldsOf(FailureFilterSchema), ...PAGE_PARAMETERS],
    result: shapeOf(ListFailuresResponseSchema),
    statuses: { 200: "A page, newest first." },
    handle: ({ site, parameters: { pageSize, pageToken, ...filter }, options }: Call<PageQuery, unknown>) =>
      site.feedback.call.listFailures({ filter, pageSize, pageToken }, options),
  }),
  route({
    id: "countFailures",
    method: "GET",
    path: "/v1/failures/counts",
    summary: "Count the failures by cause",
    parameters: fieldsOf(FailureFilterSchema),
    result: shapeOf(CountFailuresResponseSchema),
    statuses: { 200: "The counts." },
    handle: ({ site, parameters, options }: Call<object, unknown>) =>
      site.feedback.call.countFailures({ filter: parameters }, options),
  }),
  route({
    id: "replayFailures",
    method: "POST",
    path: "/v1/failures/replay",
    summary: "Send again the failures that match a filter",
    body: shapeOf(ReplayFailuresRequestSchema),
    large: true,
    result: shapeOf(ReplayFailuresResponseSchema),
    statuses: { 200: "A share is replayed. Repeat with `nextPageToken` until that is empty." },
    handle: ({ site, body, options }) => site.feedback.call.replayFailures(body, options),
  }),
  route({
    id: "purgeFailures",
    method: "POST",
    path: "/v1/failures/purge",
    summary: "Delete for good the failures that match a filter",
    body: shapeOf(PurgeFailuresRequestSchema),
    result: shapeOf(PurgeFailuresResponseSchema),
    statuses: { 200: "A share is deleted. Repeat while `more` is set." },
    handle: ({ site, body, options }) => site.feedback.call.purgeFailures(body, options),
  }),
  route({
    ...ONE_FAILURE,
    id: "getFailure",
    method: "GET",
    path: "/v1/failures/{id}",
    summary: "Read one failure, with its body",
    result: shapeOf(LedgerEntrySchema),
    statuses: { 200: "The failure." },
    handle: async ({ site, parameters, options }: Call<{ id: string }, unknown>) =>
      (await site.feedback.call.getFailure(parameters, options)).entry as LedgerEntry,
  }),
  route({
    ...ONE_FAILURE,
    id: "purgeFailure",
    method: "DELETE",
    path: "/v1/failures/{id}",
    summary: "Delete one failure for good",
    statuses: { 204: "It is gone." },
    async handle({ site, parameters, options }: Call<{ id: string }, unknown>) {
      const filter = { ids: [parameters.id], includeReplayed: true };
      const { purged } = await site.feedback.call.purgeFailures({ filter }, options);
      // For its refusal.
      if (purged === 0) await site.feedback.call.getFailure(parameters, options);
    },
  }),
  route({
    ...ONE_FAILURE,
    id: "replayFailure",
    method: "POST",
    path: "/v1/failures/{id}/replay",
    summary: "Send one failure again, as it was or with another target or body",
    body: struct<object>(
      "Replay",
      "Changes for one replay.",
      fieldsOf(ReplayFailuresRequestSchema, "filter", "pageToken"),
    ),
    large: true,
    bodyOptional: true,
    statuses: { 204: "It is replayed, by this call or by an earlier one." },
    refusals: { ...ONE_FAILURE.refusals, 409: "The Router refused it, and it stays in the ledger." },
    async handle({ site, parameters, body, options }: Call<{ id: string }, object>) {
      const request = { ...body, filter: { ids: [parameters.id] } };
      const { replayed, refusals } = await site.feedback.call.replayFailures(request, options);
      if (refusals[0]) throw new FairleadError("FAILED_PRECONDITION", refusals[0].reason, { reason: "REPLAY_REFUSED" });
      // For its refusal.
      if (replayed === 0) await site.feedback.call.getFailure(parameters, options);
    },
  }),
];
