import { mkdir } from "node:fs/promises";
import { join, relative } from "node:path";
import { type GetProcessResponse, ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import type { BreakerState } from "../breaker.ts";
import { invalid } from "../errors.ts";
import { type Implementation, implement } from "../grpc/handlers.ts";
import { KIB } from "../units.ts";
import { VERSION } from "../version.ts";
import type { ProcessContext } from "./run.ts";

export interface ProcessParts {
  breakers(): BreakerState[];
  storeBytes(): number;
  /** Copies the store into `folder` as it would lie in `data/`, and returns the files' paths. */
  backup(folder: string): Promise<string[]>;
}

/** What this process has used so far. */
export function processFigures(): Omit<
  GetProcessResponse,
  "$typeName" | "name" | "site" | "breakers" | "storeBytes" | "root"
> {
  const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage();
  return {
    pid: process.pid,
    version: VERSION,
    uptimeSeconds: process.uptime(),
    residentBytes: BigInt(process.memoryUsage.rss()),
    peakResidentBytes: BigInt(maxRSS * KIB),
    cpuSeconds: (userCPUTime + systemCPUTime) / 1e6,
  };
}

/** What every process serves about itself. */
export function processService({ name, settings, security }: ProcessContext, parts: ProcessParts): Implementation {
  return implement(ProcessService, {
    getProcess: () => ({
      ...processFigures(),
      name,
      site: settings.site,
      root: settings.root,
      breakers: parts.breakers(),
      storeBytes: BigInt(parts.storeBytes()),
    }),
    getCaller: (_request, { caller }) => ({ role: caller.role, name: caller.name, tenant: caller.tenant }),
    async backup(request, { caller }) {
      if (!/^\w[\w.-]{0,99}$/.test(request.name))
        throw invalid("name", "use 1 to 100 letters, digits, . _ and -, starting with a letter or digit");
      security.audit("backup", caller, { name: request.name });
      const folder = join(settings.root, "data", "backups", request.name);
      await mkdir(folder, { recursive: true, mode: 0o700 });
      return { files: (await parts.backup(folder)).map((file) => relative(settings.root, file)) };
    },
  });
}
