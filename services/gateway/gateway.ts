import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import type { ProcessContext } from "../../lib/process/run.ts";
import type { Caller } from "../../lib/security/caller.ts";
import type { Bodies } from "./bodies.ts";
import type { Exchange } from "./exchange.ts";
import type { Site } from "./site.ts";

/** What each part of the Gateway works with. */
export interface Gateway extends ProcessContext {
  readonly site: Site;
  readonly bodies: Bodies;
}

export type Serve = (exchange: Exchange) => Promise<void>;

/**
 * Refuses a caller without a valid token before its body is read, and under its own address in the audit log. What
 * the token may do is judged by the process that gets the call.
 */
export function authenticate({ security }: Gateway, exchange: Exchange): Caller {
  return security.admit(ProcessService.method.getCaller, exchange.header("authorization"), () => exchange.peer);
}
