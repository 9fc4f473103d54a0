import { create } from "@bufbuild/protobuf";
import { type Refusal, RefusalSchema } from "../../gen/fairlead/v1/router_pb.ts";
import { Code, codeName, FairleadError } from "../errors.ts";

/** An error as one result of a batch. */
export function refusalOf({ code, message, reason, field, retryAfterMs }: FairleadError): Refusal {
  return create(RefusalSchema, {
    code: Code[code],
    message,
    reason,
    field,
    retryAfterMs: Math.ceil(retryAfterMs ?? 0),
  });
}

export function errorOfRefusal({ code, message, reason, field, retryAfterMs }: Refusal): FairleadError {
  return new FairleadError(codeName(code), message, { reason, field, retryAfterMs });
}
