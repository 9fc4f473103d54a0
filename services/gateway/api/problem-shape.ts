import { COUNT, TEXT } from "../json/scalars.ts";
import { listOf, type Shape, struct } from "../json/shape.ts";
import type { ProblemDetails } from "../problem.ts";

const FIELD_ERROR = struct("FieldError", "What is wrong with one field.", [
  { name: "field", shape: TEXT, about: "Its path, such as `target.site`, or a parameter's name.", always: true },
  { name: "detail", shape: TEXT, about: "The cause and the mend.", always: true },
]);

export const PROBLEM_DETAILS: Shape<ProblemDetails> = struct("ProblemDetails", "An error, in the form of RFC 9457.", [
  { name: "type", shape: TEXT, about: "Always `about:blank`; go by `reason`.", always: true },
  { name: "title", shape: TEXT, about: "The name of the status.", always: true },
  { name: "status", shape: COUNT, about: "The HTTP status.", always: true },
  { name: "detail", shape: TEXT, about: "The cause and the mend.", always: true },
  { name: "code", shape: TEXT, about: "The gRPC status, such as `RESOURCE_EXHAUSTED`.", always: true },
  { name: "reason", shape: TEXT, about: "A stable name for the cause, such as `QUEUE_FULL`.", always: true },
  { name: "requestId", shape: TEXT, about: "The same as the header `X-Request-Id`.", always: true },
  { name: "errors", shape: listOf(FIELD_ERROR), about: "The fields at fault, if any." },
  { name: "retryAfterMs", shape: COUNT, about: "How long to wait before trying again, if that is known." },
]);
