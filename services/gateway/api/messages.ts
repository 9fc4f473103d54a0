import type { MessageInitShape } from "@bufbuild/protobuf";
import { MessageSchema } from "../../../gen/fairlead/v1/message_pb.ts";
import {
  ExplainResponseSchema,
  FindMessagesRequestSchema,
  FindMessagesResponseSchema,
  PublishResponseSchema,
} from "../../../gen/fairlead/v1/router_pb.ts";
import { FairleadError, invalid } from "../../../lib/errors.ts";
import { errorOfRefusal } from "../../../lib/message/refusal.ts";
import type { Exchange } from "../exchange.ts";
import { fieldsOf, shapeOf } from "../json/contract-shapes.ts";
import { COUNT, FLAG, TEXT } from "../json/scalars.ts";
import { listOf, type Shape, struct } from "../json/shape.ts";
import { type ProblemDetails, problemOf } from "../problem.ts";
import { PROBLEM_DETAILS } from "./problem-shape.ts";
import { type Call, type Route, route } from "./route.ts";

type Draft = MessageInitShape<typeof MessageSchema>;
type Result = { status: number; id?: string; duplicate?: boolean; problem?: ProblemDetails };

const MAX_BATCH = 10_000;
const MESSAGE = shapeOf(MessageSchema);
const KEY_REUSED = { 422: "The idempotency key was used before, for other content." };

/** A message that cannot be read fails alone, like one that the Router refuses. */
const DRAFTS: Shape<(Draft | FairleadError)[]> = {
  ...(listOf(MESSAGE) as Shape<(Draft | FairleadError)[]>),
  read(json, path) {
    if (!Array.isArray(json) || json.length > MAX_BATCH) throw invalid(path, `give a list of up to ${MAX_BATCH}`);
    return json.map((each) => {
      try {
        return MESSAGE.read(each, "");
      } catch (error) {
        if (error instanceof FairleadError) return error;
        throw error;
      }
    });
  },
};

const BATCH = struct<{ messages?: (Draft | FairleadError)[] }>("Batch", "Several messages.", [
  { name: "messages", shape: DRAFTS, about: "Up to 10,000, in order." },
]);

const RESULT = struct<Result>("BatchResult", "What became of one message of a batch.", [
  { name: "status", shape: COUNT, about: "The status that it would have got alone: 202 if accepted.", always: true },
  { name: "id", shape: TEXT, about: "Its id, if it was accepted." },
  { name: "duplicate", shape: FLAG, about: "Its idempotency key was known, so nothing new was stored." },
  { name: "problem", shape: PROBLEM_DETAILS, about: "Why it was not accepted." },
]);

export const MESSAGE_ROUTES: Route[] = [
  route({
    id: "publish",
    method: "POST",
    path: "/v1/messages",
    summary: "Send or broadcast one message",
    headers: { "Idempotency-Key": "Makes a repeat harmless: it gets the first id back." },
    body: MESSAGE,
    large: true,
    result: shapeOf(PublishResponseSchema),
    statuses: { 202: "It is on this site's disk." },
    refusals: { 409: "The sender is not registered.", ...KEY_REUSED },
    handle({ site, exchange, body, options }) {
      const idempotencyKey = keyOf(exchange) || body.idempotencyKey;
      if (body.idempotencyKey && body.idempotencyKey !== idempotencyKey) {
        throw invalid("idempotencyKey", "differs from the header Idempotency-Key; give one or the other");
      }
      return site.router.call.publish({ message: { ...body, idempotencyKey } as Draft }, options);
    },
  }),
  route({
    id: "publishBatch",
    method: "POST",
    path: "/v1/messages/batch",
    summary: "Send or broadcast several messages, with a result for each",
    headers: { "Idempotency-Key": "Makes a repeat of the whole batch harmless: it gets the first results back." },
    body: BATCH,
    large: true,
    result: struct<{ results: Result[] }>("BatchResults", "What became of a batch.", [
      { name: "results", shape: listOf(RESULT), about: "One for each message, in order.", always: true },
    ]),
    statuses: { 200: "Each message was accepted or refused: read every result." },
    refusals: KEY_REUSED,
    async handle({ site, exchange, body: { messages: drafts }, options }) {
      if (drafts === undefined) throw invalid("messages", "missing; give a list of messages");
      const messages = drafts.filter((draft): draft is Draft => !(draft instanceof FairleadError));
      const answer = await site.router.call.publishBatch({ messages, idempotencyKey: keyOf(exchange) }, options);
      const stored = answer.results.values();
      const refused = (error: FairleadError): Result => {
        const problem = problemOf(error, exchange.id);
        return { status: problem.status, problem };
      };
      const results = drafts.map((draft): Result => {
        if (draft instanceof FairleadError) return refused(draft);
        const { id, duplicate, refusal } = stored.next().value as (typeof answer.results)[number];
        return refusal === undefined ? { status: 202, id, duplicate } : refused(errorOfRefusal(refusal));
      });
      return { results };
    },
  }),
  route({
    id: "explain",
    method: "POST",
    path: "/v1/messages/explain",
    summary: "Show where a message would go and why, without sending it",
    body: MESSAGE,
    large: true,
    result: shapeOf(ExplainResponseSchema),
    statuses: { 200: "Where it would go." },
    handle: ({ site, body, options }) => site.router.call.explain({ message: body }, options),
  }),
  route({
    id: "findMessages",
    method: "GET",
    path: "/v1/messages",
    summary: "Find where a message waits",
    parameters: fieldsOf(FindMessagesRequestSchema),
    result: shapeOf(FindMessagesResponseSchema),
    statuses: { 200: "The queues of this site that hold it." },
    handle: ({ site, parameters, options }: Call<{ id?: string }, unknown>) =>
      site.router.call.findMessages(parameters, options),
  }),
];

/** Some clients put the key in quotes, as a structured header. */
function keyOf(exchange: Exchange): string {
  return (exchange.header("idempotency-key") ?? "").replace(/^"(.*)"$/, "$1");
}
