import { FairleadError, messageOf } from "../lib/errors.ts";

/** Why a message that was accepted could not be delivered. */
export type FailureCause =
  "BAD_APP" | "BAD_SITE" | "BAD_TENANT" | "EXPIRED" | "REJECTED" | "OVERFLOW" | "OTHER" | "UNKNOWN";

/** Thrown by a handler: the message can never be handled, so it goes to the ledger without another try. */
export class PermanentError extends Error {
  override name = "PermanentError";
}

/** Thrown by a handler: try the message again, even a request, whose caller would otherwise get the error. */
export class RetryableError extends Error {
  override name = "RetryableError";
  /** The wait before the next try, in place of the site's backoff. */
  readonly delayMs: number | undefined;

  constructor(message: string, options: { delayMs?: number; cause?: unknown } = {}) {
    super(message, options);
    this.delayMs = options.delayMs;
  }
}

/** The other side of a request or a stream threw. */
export class RemoteError extends FairleadError {
  override name = "RemoteError";

  constructor(
    /** The adapter that threw, as `<site>/<name>`. */
    readonly source: string,
    /** The thrown error's `name`, `message` and, if it had one, `code`. */
    readonly remote: { name: string; message: string; code?: string },
  ) {
    super("UNKNOWN", `${source} failed: ${remote.message}`, { reason: "REMOTE_ERROR" });
  }
}

/** A request, or part of a stream, was accepted and could not be delivered. */
export class DeliveryError extends FairleadError {
  override name = "DeliveryError";

  constructor(
    override readonly cause: FailureCause,
    detail: string,
    /** The site where it failed, whose ledger holds it. */
    readonly site: string,
  ) {
    super("ABORTED", `${cause} at ${site}: ${detail}`, { reason: cause });
  }
}

/** Marks a reply whose body is an error. Its value is the error's name. */
export const ERROR_HEADER = "x.fairlead.error";
const MAX_ERROR_LENGTH = 4000;

/** An error as it crosses the mesh. Its stack stays behind. */
export function describeError(error: unknown): RemoteError["remote"] {
  const { name, code } = Object(error) as { name?: unknown; code?: unknown };
  return {
    name: typeof name === "string" ? name.slice(0, 100) : "Error",
    message: messageOf(error).slice(0, MAX_ERROR_LENGTH),
    ...(typeof code === "string" || typeof code === "number" ? { code: String(code).slice(0, 100) } : {}),
  };
}

/** Reads what `describeError` wrote as JSON, or any other text as the error's message. */
export function remoteErrorOf(source: string, body: Uint8Array, name = "Error"): RemoteError {
  const text = new TextDecoder().decode(body);
  try {
    const sent = JSON.parse(text);
    return new RemoteError(source, describeError(Object.assign(new Error(text), { name }, sent)));
  } catch {
    return new RemoteError(source, { name, message: text.slice(0, MAX_ERROR_LENGTH) });
  }
}

export function closedError(): FairleadError {
  return new FairleadError("CANCELLED", "the client is closed", { reason: "CLOSED" });
}
