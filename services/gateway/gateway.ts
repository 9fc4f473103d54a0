import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import type { ProcessContext } from "../../lib/process/run.ts";
import type { Caller } from "../../lib/security/caller.ts";
import type { Settings } from "../../lib/settings.ts";
import { MIB } from "../../lib/units.ts";
import type { Exchange } from "./exchange.ts";
import type { Site } from "./site.ts";

/** What each part of the Gateway works with. */
export interface Gateway extends ProcessContext {
  readonly site: Site;
}

export type Serve = (exchange: Exchange) => Promise<void>;

/**
 * Refuses a caller without a valid token before its body is read, and under its own address in the audit log. What
 * the token may do is judged by the process that gets the call.
 */
export function authenticate({ security }: Gateway, exchange: Exchange): Caller {
  return security.admit(ProcessService.method.getCaller, exchange.header("authorization"), () => exchange.peer);
}

/** The largest request: room for the largest message, with its body in base64. */
export function maxRequestBytes({ maxBody }: Settings): number {
  return Math.max(4 * MIB, Math.ceil((maxBody * 4) / 3) + MIB);
}
