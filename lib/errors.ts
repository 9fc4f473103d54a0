/** The gRPC status codes, by number. */
export const Code = {
  CANCELLED: 1,
  UNKNOWN: 2,
  INVALID_ARGUMENT: 3,
  DEADLINE_EXCEEDED: 4,
  NOT_FOUND: 5,
  ALREADY_EXISTS: 6,
  PERMISSION_DENIED: 7,
  RESOURCE_EXHAUSTED: 8,
  FAILED_PRECONDITION: 9,
  ABORTED: 10,
  OUT_OF_RANGE: 11,
  UNIMPLEMENTED: 12,
  INTERNAL: 13,
  UNAVAILABLE: 14,
  DATA_LOSS: 15,
  UNAUTHENTICATED: 16,
} as const;

export type CodeName = keyof typeof Code;

export interface ErrorDetails {
  /** A stable name for the cause, such as `QUEUE_FULL`. Defaults to the code. */
  reason?: string;
  /** The request field at fault. */
  field?: string;
  /** How long to wait before trying again. */
  retryAfterMs?: number;
  cause?: unknown;
}

/** An error that a caller can act on. Its message names the cause and the mend, and is safe to show. */
export class FairleadError extends Error {
  override name = "FairleadError";
  readonly code: CodeName;
  readonly reason: string;
  readonly field: string | undefined;
  readonly retryAfterMs: number | undefined;

  constructor(code: CodeName, message: string, details: ErrorDetails = {}) {
    super(message, details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    this.reason = details.reason || code;
    this.field = details.field || undefined;
    this.retryAfterMs = details.retryAfterMs || undefined;
  }
}

/** Refuses one field of a request. */
export function invalid(field: string, problem: string, reason = "INVALID_FIELD"): FairleadError {
  return new FairleadError("INVALID_ARGUMENT", `${field}: ${problem}`, { field, reason });
}

export function codeName(code: number): CodeName {
  return (Object.keys(Code) as CodeName[]).find((name) => Code[name] === code) ?? "UNKNOWN";
}

export function messageOf(error: unknown): string {
  if (error instanceof AggregateError && error.message === "") return error.errors.map(messageOf).join("; ");
  return error instanceof Error ? error.message : String(error);
}

/** Shows a user's text inside a message: quoted, on one line, and of bounded length. */
export function quote(text: string): string {
  return JSON.stringify(text.length > 160 ? `${text.slice(0, 160)}…` : text);
}

/** Escapes control characters, so that a user's text cannot break a line or drive a terminal. */
export function printable(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]/gu, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, "0")}`);
}
