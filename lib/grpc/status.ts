import { create, type DescMessage, fromBinary, toBinary } from "@bufbuild/protobuf";
import { anyPack, anyUnpack, durationFromMs, durationMs } from "@bufbuild/protobuf/wkt";
import { Metadata, type StatusObject } from "@grpc/grpc-js";
import { BadRequestSchema, ErrorInfoSchema, RetryInfoSchema, StatusSchema } from "../../gen/google/rpc/status_pb.ts";
import { Code, codeName, type ErrorDetails, FairleadError } from "../errors.ts";

const DETAILS_TRAILER = "grpc-status-details-bin";

type Detail = { desc: DescMessage; value: Record<string, unknown> };

/** An error's `google.rpc` details, in the form that Connect takes too. */
export function detailsOf({ message, reason, field, retryAfterMs }: FairleadError): Detail[] {
  const details: Detail[] = [{ desc: ErrorInfoSchema, value: { reason, domain: "fairlead" } }];
  if (field !== undefined) {
    details.push({ desc: BadRequestSchema, value: { fieldViolations: [{ field, description: message }] } });
  }
  if (retryAfterMs !== undefined) {
    details.push({ desc: RetryInfoSchema, value: { retryDelay: durationFromMs(Math.ceil(retryAfterMs)) } });
  }
  return details;
}

/** The gRPC status for an error, with its details. */
export function toStatus(error: FairleadError): StatusObject {
  const { message } = error;
  const details = detailsOf(error).map(({ desc, value }) => anyPack(desc, create(desc, value)));
  const code: number = Code[error.code];
  const metadata = new Metadata();
  metadata.set(DETAILS_TRAILER, Buffer.from(toBinary(StatusSchema, create(StatusSchema, { code, message, details }))));
  return { code, details: message, metadata };
}

/** The error for a gRPC status. `upstream` describes the server, for a status that it did not write itself. */
export function fromStatus(status: StatusObject, upstream: string): FairleadError {
  const code = codeName(status.code);
  const trailer = status.metadata?.get(DETAILS_TRAILER)[0];
  if (trailer instanceof Buffer) return new FairleadError(code, status.details, readDetails(trailer));
  if (code === "DEADLINE_EXCEEDED") return new FairleadError(code, `${upstream} did not answer in time`);
  if (code === "UNAVAILABLE" || /RST_STREAM|Call cancelled|ECONNRESET/.test(status.details)) {
    return new FairleadError("UNAVAILABLE", `cannot reach ${upstream} ${diagnose(status.details)}`, {
      reason: "UNREACHABLE",
    });
  }
  return new FairleadError(code, `${upstream}: ${status.details}`);
}

/** The cause and the mend, from what grpc-js says of a connection that failed. */
function diagnose(details: string): string {
  const certificate = /[^:.]*certificate[^:.]*/.exec(details)?.[0].trim();
  if (certificate?.includes("altnames")) {
    return "(its certificate does not name this address); add the name with `fairlead cert renew --host`";
  }
  if (certificate?.includes("expired")) return `(${certificate}); renew it with \`fairlead cert renew\``;
  if (certificate !== undefined) return `(${certificate}); give that site's tls/ca.crt as the CA`;
  if (/wrong version number|packet length too long/.test(details)) {
    return "(it does not use TLS); leave out the token and the CA, or start the site with --auth";
  }
  const code = /\bE[A-Z_]{4,}\b/.exec(details)?.[0];
  if (code !== undefined && code !== "ECONNRESET" && code !== "EPIPE") return `(${code}); is the site running?`;
  return `(${code ?? "the connection was lost"}); is the site running? If it uses TLS, give its CA and a token`;
}

function readDetails(trailer: Buffer): ErrorDetails {
  const found: ErrorDetails = {};
  try {
    for (const detail of fromBinary(StatusSchema, trailer).details) {
      found.reason ??= anyUnpack(detail, ErrorInfoSchema)?.reason;
      found.field ??= anyUnpack(detail, BadRequestSchema)?.fieldViolations[0]?.field;
      const delay = anyUnpack(detail, RetryInfoSchema)?.retryDelay;
      if (delay !== undefined) found.retryAfterMs = durationMs(delay);
    }
  } catch {
    // The code and the message stand without their details.
  }
  return found;
}
