import type { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import type { Stubs } from "../../lib/grpc/client.ts";
import { keepTrying } from "../../lib/keep-trying.ts";
import type { Log } from "../../lib/log.ts";
import { noticeFor } from "../../lib/routing/notice.ts";
import { addedEvents, type EventLog } from "./events.ts";

export type Router = Stubs<typeof RouterService>;

const WAIT_MS = 20_000;
const ANSWER_MS = 30_000;

/**
 * Moves failures from the Router's queue into the ledger until `signal` aborts. Each is durable here before the Router
 * drops it and sends its notice, and a crash between the two only repeats steps that are harmless to repeat.
 */
export function takeFailures(router: Router, events: EventLog, log: Log, signal: AbortSignal): Promise<void> {
  return keepTrying("recording the Router's failures", signal, log, async (working) => {
    // The first call may be the breaker's one probe, which must not be kept waiting.
    for (let waitMs = 0; !signal.aborted; waitMs = WAIT_MS) {
      const { failures } = await router.takeFailures({ waitMs }, { signal, timeoutMs: waitMs + ANSWER_MS });
      if (failures.length > 0) {
        await events.append(failures.flatMap(addedEvents));
        const recorded = failures.map((failure) => ({ id: failure.id, notice: noticeFor(failure) }));
        await router.settleFailures({ failures: recorded }, { timeoutMs: ANSWER_MS });
      }
      working();
    }
  });
}
