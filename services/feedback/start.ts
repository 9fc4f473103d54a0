import { join } from "node:path";
import { RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { Upstream } from "../../lib/grpc/client.ts";
import { serve } from "../../lib/grpc/server.ts";
import { processService } from "../../lib/process/process-service.ts";
import type { StartService } from "../../lib/process/run.ts";
import { addressOf, bindingOf } from "../../lib/settings.ts";
import { lock } from "../../lib/sqlite/database.ts";
import { MIB } from "../../lib/units.ts";
import { localLog } from "./events.ts";
import { takeFailures } from "./intake.ts";
import { Ledger } from "./ledger.ts";
import { Replayer } from "./replay.ts";
import { feedbackService } from "./service.ts";

/** What is not settled by then stays in the Router's queue, and is taken again after the next start. */
const FINISH_BATCH_MS = 3000;

export const startFeedback: StartService = async (context) => {
  const { settings, log, security } = context;
  const data = join(settings.root, "data");
  const unlock = lock(join(data, "ledger.lock"), "Feedback process");
  const ledger = new Ledger(data, settings, log);
  const events = settings.cluster
    ? new (await import("./stream-log.ts")).StreamLog(ledger, settings, log)
    : localLog(ledger);
  const router = new Upstream(RouterService, "router", addressOf(settings, "router"), security.clientAccess());
  const server = await serve({
    ...bindingOf(settings, "feedback"),
    services: [
      feedbackService(ledger, events, new Replayer(ledger, events, router.call, settings.maxBody), security),
      processService(context, {
        breakers: () => [router.breaker, ...events.breakers()],
        storeBytes: () => ledger.bytes,
        backup: async (folder) => [await ledger.backup(folder)],
      }),
    ],
    security,
    log,
    maxRequestBytes: settings.maxBody + MIB,
  });
  const stopping = new AbortController();
  const intake = takeFailures(router.call, events, log, stopping.signal);
  return {
    async stop() {
      stopping.abort();
      await Promise.all([server.stop(), Promise.race([intake, sleep(FINISH_BATCH_MS)])]);
      await events.close();
      router.close();
      ledger.close();
      unlock();
    },
  };
};
