import { RouterService } from "../../../gen/fairlead/v1/router_pb.ts";
import type { BreakerState } from "../../../lib/breaker.ts";
import { sleep } from "../../../lib/clock.ts";
import { FairleadError } from "../../../lib/errors.ts";
import { type Implementation, implement } from "../../../lib/grpc/handlers.ts";
import type { Security } from "../../../lib/security/security.ts";
import type { Router } from "../router.ts";
import { explain } from "./explain.ts";
import { findMessages } from "./find.ts";
import { linkHistory, listAirtime, updateLink } from "./links.ts";
import { encodeResults, Publishing } from "./publishing.ts";
import { fetch, receive, settle } from "./receiving.ts";
import { statusOf } from "./status.ts";

const READY_WITHIN_MS = 3000;
const MAX_WAIT_MS = 60_000;

export function routerService(router: Router, security: Security, breakers: () => BreakerState[]): Implementation {
  const publishing = new Publishing(router);
  const { failures } = router;
  const unary =
    <Args extends unknown[], Result>(handle: (...args: Args) => Result | Promise<Result>) =>
    (...args: Args): Result | Promise<Result> =>
      router.ready ? handle(...args) : untilReady(router).then(() => handle(...args));
  const stream = <Args extends unknown[], Result>(handle: (...args: Args) => AsyncIterable<Result>) =>
    async function* (...args: Args): AsyncIterable<Result> {
      await untilReady(router);
      yield* handle(...args);
    };
  return implement(RouterService, {
    publish: { encoded: unary((request, { caller }) => publishing.one(request, caller)) },
    publishBatch: { encoded: unary((request, { caller }) => publishing.batch(request, caller)) },
    publishStream: { encoded: stream((requests, { caller }) => publishing.stream(requests, caller)) },
    receive: stream((request, call) => receive(router, request, call)),
    fetch: unary((request, call) => fetch(router, request, call)),
    settle: unary((request, { caller }) => settle(router, request, caller)),
    explain: unary((request, { caller }) => explain(router, request, caller)),
    getStatus: unary((_request, { caller }) => ({ status: statusOf(router, security, breakers(), caller) })),
    findMessages: unary(({ id }, call) => findMessages(router, id, call)),
    updateLink: unary((request, { caller }) => updateLink(router, security, request, caller)),
    getLinkHistory: unary((request, { caller }) => linkHistory(router, request, caller)),
    listAirtime: unary((request, { caller }) => listAirtime(router, request, caller)),
    takeFailures: unary(async ({ waitMs }, { signal }) => ({
      failures: await failures.take(Math.min(waitMs, MAX_WAIT_MS), signal),
    })),
    settleFailures: unary((request) => failures.settle(request.failures).then(() => ({}))),
    resubmit: unary(async ({ resubmissions }) => encodeResults(await failures.resubmit(resubmissions))),
  });
}

/** A site's processes start together, so a call that comes a moment early waits for the registrations. */
async function untilReady(router: Router): Promise<void> {
  for (const untilMs = router.clock.now() + READY_WITHIN_MS; !router.ready; await sleep(10)) {
    if (router.clock.now() < untilMs) continue;
    const problem = "the Router has no registrations yet; start the site's Registry, then try again";
    throw new FairleadError("UNAVAILABLE", problem, { reason: "STARTING", retryAfterMs: 500 });
  }
}
