import {
  create,
  type DescMessage,
  type DescMethodUnary,
  fromJsonString,
  type MessageInitShape,
  type MessageShape,
  toJsonString,
} from "@bufbuild/protobuf";
import { FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { Code, type CodeName, FairleadError } from "../../lib/errors.ts";
import { session, signOut } from "./session.ts";

export const router = RouterService.method;
export const feedback = FeedbackService.method;
export const registry = RegistryService.method;
export const { getCaller } = ProcessService.method;

/** Long enough for a large fleet's status over Iridium. */
const PATIENCE_MS = 90_000;
/** The Date header counts whole seconds, so a smaller difference says nothing. */
const CLOCK_TOLERANCE_MS = 5000;
const USUAL_COMPRESSION = 10;

let clockAheadMs = 0;

/** The time by the site's clock, which stamped everything that the console shows. */
export function siteNow(): number {
  return Date.now() + clockAheadMs;
}

/** Calls the Gateway with Connect's JSON protocol, and counts what that costs. */
export class Api {
  receivedBytes = 0;

  constructor(
    readonly signal: AbortSignal,
    private readonly token = session.value.token,
  ) {}

  async call<In extends DescMessage, Out extends DescMessage>(
    method: DescMethodUnary<In, Out>,
    request: MessageInitShape<In>,
  ): Promise<MessageShape<Out>> {
    const body = toJsonString(method.input, create(method.input, request));
    const { response, text } = await this.#post(`${method.parent.typeName}/${method.name}`, body);
    if (response.ok) return fromJsonString(method.output, text, { ignoreUnknownFields: true });
    const error = errorOf(response.status, text);
    const { token, challenge } = session.value;
    if (error.code === "UNAUTHENTICATED" && this.token === token && challenge === undefined) {
      signOut(token && error.message);
    }
    throw error;
  }

  async #post(path: string, body: string): Promise<{ response: Response; text: string }> {
    this.signal.throwIfAborted();
    const headers = new Headers({ "content-type": "application/json", "connect-protocol-version": "1" });
    if (this.token !== "") headers.set("authorization", `Bearer ${this.token}`);
    const stop = new AbortController();
    const abort = (): void => stop.abort();
    const timer = setTimeout(abort, PATIENCE_MS);
    this.signal.addEventListener("abort", abort);
    try {
      const response = await fetch(path, { method: "POST", headers, body, signal: stop.signal });
      const aheadMs = Date.parse(response.headers.get("date") ?? "") - Date.now();
      clockAheadMs = Math.abs(aheadMs) > CLOCK_TOLERANCE_MS ? aheadMs : 0;
      const text = await response.text();
      this.receivedBytes += wireBytesOf(response, text);
      return { response, text };
    } catch (cause) {
      const what = stop.signal.aborted ? "did not answer in time" : "cannot be reached";
      throw new FairleadError("UNAVAILABLE", `the Gateway at ${location.host} ${what}; is the site running?`, {
        cause,
      });
    } finally {
      clearTimeout(timer);
      this.signal.removeEventListener("abort", abort);
    }
  }
}

/** The browser's own count if it has one yet, and otherwise an estimate. */
function wireBytesOf(response: Response, text: string): number {
  const timing = performance.getEntriesByName(response.url).at(-1) as PerformanceResourceTiming | undefined;
  performance.clearResourceTimings();
  return timing?.transferSize || text.length / (response.headers.has("content-encoding") ? USUAL_COMPRESSION : 1);
}

function errorOf(status: number, text: string): FairleadError {
  try {
    const { code, message } = JSON.parse(text);
    const name = code.toUpperCase();
    if (name in Code) return new FairleadError(name as CodeName, String(message ?? code));
  } catch {
    // Not the Gateway's own answer: a proxy's, most likely.
  }
  return new FairleadError(status === 401 ? "UNAUTHENTICATED" : "UNAVAILABLE", `the Gateway answered HTTP ${status}`);
}
