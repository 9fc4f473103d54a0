import { join } from "node:path";
import { tierOf } from "../../lib/address.ts";
import { serve } from "../../lib/grpc/server.ts";
import { processService } from "../../lib/process/process-service.ts";
import type { StartService } from "../../lib/process/run.ts";
import { bindingOf } from "../../lib/settings.ts";
import { lock } from "../../lib/sqlite/database.ts";
import { MIB } from "../../lib/units.ts";
import { LastGood } from "./last-good.ts";
import { Registry } from "./registry.ts";
import { registryService } from "./service.ts";

export const startRegistry: StartService = async (context) => {
  const { settings, log, security } = context;
  const { root, site, maxFile, maxTopic } = settings;
  const data = join(root, "data");
  const unlock = lock(join(data, "registry.lock"), "Registry");
  const lastGood = new LastGood(data, log);
  const registry = new Registry(root, { tier: tierOf(site), maxFile, maxTopic }, lastGood, log);
  const server = await serve({
    ...bindingOf(settings, "registry"),
    services: [
      registryService(registry, security),
      processService(context, {
        breakers: () => [],
        storeBytes: () => lastGood.bytes,
        backup: async (folder) => [await lastGood.backup(folder)],
      }),
    ],
    security,
    log,
    maxRequestBytes: maxFile + MIB,
  });
  return {
    async stop() {
      await server.stop();
      await registry.close();
      lastGood.close();
      unlock();
    },
  };
};
