import { backoffMs } from "../lib/backoff.ts";
import { sleep } from "../lib/clock.ts";
import { FairleadError } from "../lib/errors.ts";
import { type Log, openLog } from "../lib/log.ts";
import { report, toldToStop } from "../lib/process/lifetime.ts";
import { asksForTokens } from "../lib/security/exposure.ts";
import { addressOf, type Settings } from "../lib/settings.ts";
import { Child } from "./child.ts";
import { firstSteps } from "./first-steps.ts";
import { SERVICE_NAMES, type ServiceName } from "./services.ts";

const RESTART_BACKOFF = { firstMs: 100, maxMs: 10_000 };

/** A process that has run this long was not failing to start, so its next restart is prompt. */
const STEADY_MS = 1000;

/** The processes of a supervisor that was just killed take a moment to let go of their ports and locks. */
const HANDOVER_MS = 3000;
const HANDOVER_REASONS = ["PORT_IN_USE", "LOCKED"];

/** Runs the site's processes, each with `args`, until told to stop. Throws if one refuses its first start. */
export async function supervise(settings: Settings, args: string[]): Promise<void> {
  const log = await openLog(settings, "up");
  const stopping = new AbortController();
  void toldToStop().then((reason) => stopping.abort(reason));
  let starting = SERVICE_NAMES.length;
  const started = (): void => {
    if (--starting > 0) return;
    const url = `${asksForTokens(settings) ? "https" : "http"}://${addressOf(settings, "gateway")}/`;
    log.info(`${settings.site} is up, with its Router at ${addressOf(settings, "router")} and its console at ${url}`);
    for (const step of firstSteps(settings)) log.info(step);
    void report({ kind: "started" });
  };
  await Promise.all(
    SERVICE_NAMES.map((name) =>
      keepRunning(name, args, log, stopping.signal, started).catch((error) => stopping.abort(error)),
    ),
  );
  const { reason } = stopping.signal;
  if (reason instanceof FairleadError)
    await report({ kind: "refused", message: reason.message, reason: reason.reason });
  process.channel?.unref();
  if (reason instanceof Error) throw reason;
  log.info(`stopped: ${reason}`);
}

async function keepRunning(
  name: ServiceName,
  args: string[],
  log: Log,
  stopping: AbortSignal,
  firstStarted: () => void,
): Promise<void> {
  const beganMs = performance.now();
  let everStarted = false;
  for (let failures = 0; !stopping.aborted; await sleep(backoffMs(++failures, RESTART_BACKOFF), stopping)) {
    const child = new Child([name, ...args]);
    const stop = (): void => void child.stop();
    stopping.addEventListener("abort", stop);
    const outcome = await child.report;
    const reportedMs = performance.now();
    if (outcome?.kind === "started") {
      log.info({ process: name, processId: child.pid }, `the ${name} process runs`);
      if (!everStarted) firstStarted();
      everStarted = true;
    }
    const ending = await child.ended;
    stopping.removeEventListener("abort", stop);
    if (stopping.aborted) return;
    if (outcome?.kind !== "refused") {
      log.warn({ process: name }, `the ${name} process ${ending}; starting it again`);
      if (outcome !== undefined && performance.now() - reportedMs >= STEADY_MS) failures = 0;
    } else if (everStarted) {
      log.error({ process: name }, `the ${name} process cannot start, and will be tried again: ${outcome.message}`);
    } else if (!HANDOVER_REASONS.includes(outcome.reason) || reportedMs - beganMs >= HANDOVER_MS) {
      throw new FairleadError("FAILED_PRECONDITION", outcome.message, { reason: outcome.reason });
    }
  }
}
