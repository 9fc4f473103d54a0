import { FairleadError } from "../errors.ts";
import { type Log, openLog } from "../log.ts";
import { openSecurity } from "../security/open-security.ts";
import type { Security } from "../security/security.ts";
import type { Settings } from "../settings.ts";
import { report, toldToStop } from "./lifetime.ts";

/** What a service is started with. */
export interface ProcessContext {
  readonly name: string;
  readonly settings: Settings;
  readonly log: Log;
  readonly security: Security;
}

export interface RunningService {
  /** Finishes accepted work and lets go of everything. */
  stop(): Promise<void>;
}

export type StartService = (context: ProcessContext) => Promise<RunningService>;

const STOP_LIMIT_MS = 10_000;

/** Runs a service as this process, until a signal comes or its supervisor is gone. */
export async function runProcess(name: string, settings: Settings, start: StartService): Promise<never> {
  const log = await openLog(settings, name);
  const crash = (error: unknown): never => {
    log.fatal({ err: error }, "stopping after an unexpected error");
    process.exit(1);
  };
  process.on("uncaughtException", crash).on("unhandledRejection", crash);
  const told = toldToStop();
  void told.then(() => setTimeout(() => crash(new Error("stopping took too long")), STOP_LIMIT_MS));
  let service: RunningService;
  let security: Security;
  try {
    security = await openSecurity(settings, name, log);
    service = await start({ name, settings, log, security });
  } catch (error) {
    if (!(error instanceof FairleadError)) return crash(error);
    // A supervisor says it once for all of its processes.
    if (!process.connected) log.fatal(error.message);
    await report({ kind: "refused", message: error.message, reason: error.reason });
    process.exit(1);
  }
  await report({ kind: "started" });
  log.info(`stopping: ${await told}`);
  await service.stop().catch(crash);
  security.close();
  process.exit(0);
}
