import { existsSync, readFileSync } from "node:fs";
import { uptime } from "node:os";
import { join } from "node:path";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { every, systemClock } from "../../lib/clock.ts";
import { Upstream } from "../../lib/grpc/client.ts";
import { serve } from "../../lib/grpc/server.ts";
import { keepTrying } from "../../lib/keep-trying.ts";
import { processService } from "../../lib/process/process-service.ts";
import type { StartService } from "../../lib/process/run.ts";
import { secureRandom } from "../../lib/random.ts";
import { addressOf, bindingOf, type Settings } from "../../lib/settings.ts";
import { lock } from "../../lib/sqlite/database.ts";
import { MIB } from "../../lib/units.ts";
import { routerService } from "./api/service.ts";
import { ownStatus } from "./api/status.ts";
import { type Backend, type Core, embeddedBackend } from "./backend.ts";
import { dialWith } from "./carrier/dial.ts";
import { StoreDisk } from "./disk.ts";
import { commitFailed, diskTender } from "./disk-care.ts";
import { BrotliCodec } from "./link/brotli.ts";
import { Router } from "./router.ts";
import type { MachineTime } from "./site-clock.ts";
import { announceRepair, exitForRepair, openRouterDatabase, STORE_FILE } from "./store/open.ts";
import { DisorderError } from "./store/sealed.ts";
import { openTracing } from "./tracing.ts";

/** The files may have changed while the site was down, so the Registry gets this long to say so. */
const REGISTRY_PATIENCE_MS = 2000;
const MAX_HUB_ENCODERS = 400;
const BOOT_ID_FILE = "/proc/sys/kernel/random/boot_id";

/** The Router as a process: its files, its listeners, and its watch on the Registry. */
export const startRouter: StartService = async (context) => {
  const { settings, log, security } = context;
  const data = join(settings.root, "data");
  const unlock = lock(join(data, "router.lock"), "Router");
  const db = openRouterDatabase(join(data, STORE_FILE), log);
  const disk = new StoreDisk(db);
  const tracing = await openTracing(context, { now: () => router.clock.now() });
  const encoderRoom = { left: MAX_HUB_ENCODERS };
  const router: Router = new Router({
    settings,
    log,
    db,
    disk,
    clock: systemClock,
    machineTime: machineTimeReader(),
    random: secureRandom,
    observer: tracing,
    openBackend: await loadBackend(settings),
    // A hub must afford hundreds of encoders; the one link upward can have a larger window.
    openCodec: (upstream) => (upstream ? new BrotliCodec(18) : new BrotliCodec(16, encoderRoom)),
    dial: dialWith(security.link, settings.site === "central" ? "cloud" : "central"),
    refused: (error, claimed, peer) => security.refused(error, undefined, { method: "Sync", claimed, peer }),
    storeFailed: (error) =>
      error instanceof DisorderError ? exitForRepair(db.name, error, log) : commitFailed(router, disk, error),
  });
  announceRepair(router);
  const registry = new Upstream(RegistryService, "registry", addressOf(settings, "registry"), security.clientAccess());
  const breakers = (): ReturnType<Backend["breakers"]> => [
    registry.breaker,
    ...(router.dialler === undefined ? [] : [router.dialler.breaker]),
    ...router.backend.breakers(),
  ];
  router.backend.cluster?.report(() => ownStatus(router, security, breakers()));
  const backup = async (folder: string): Promise<string[]> => {
    await db.backup(join(folder, STORE_FILE));
    return [join(folder, STORE_FILE)];
  };
  const server = await serve({
    ...bindingOf(settings, "router"),
    services: [
      routerService(router, security, breakers),
      processService(context, { breakers, storeBytes: () => disk.fileBytes(), backup }),
    ],
    security,
    log,
    ready: () => router.ready && router.backend.refusal() === undefined,
    maxRequestBytes: Math.max(settings.maxBody + MIB, 32 * MIB),
  });
  const sync =
    router.directory.tier === "vessel"
      ? undefined
      : await (await import("./carrier/listen.ts")).listenSync(context, router);

  const stopping = new AbortController();
  const watching = keepTrying("watching the registrations", stopping.signal, log, async (working) => {
    for await (const { registrations } of registry.call.watchRegistrations({}, { signal: stopping.signal })) {
      if (registrations !== undefined) router.register(registrations);
      working();
    }
  });
  const cancels = [
    systemClock.after(REGISTRY_PATIENCE_MS, () => {
      if (router.registerSnapshot()) log.warn("the Registry has not answered, so the last registrations are in force");
    }),
    security.onChange(() => {
      router.links.reidentify();
      router.admissions.reconsider();
      router.dialler?.hurry();
    }),
    every(systemClock, 1000, diskTender(router, disk)),
  ];
  return {
    async stop() {
      stopping.abort();
      for (const cancel of cancels) cancel();
      await server.stop();
      await router.stop();
      await Promise.all([sync?.stop(), tracing?.close(), watching]);
      registry.close();
      db.close();
      unlock();
    },
  };
};

/** A site without RabbitMQ loads none of its code. */
async function loadBackend({ cluster, rabbitmq }: Settings): Promise<(core: Core) => Backend> {
  if (cluster) return (await import("./cluster/cluster-backend.ts")).clusterBackend;
  if (rabbitmq.length > 0) return (await import("./bridge/rabbit-backend.ts")).rabbitBackend;
  return embeddedBackend;
}

function machineTimeReader(): () => MachineTime {
  const bootId = existsSync(BOOT_ID_FILE) ? readFileSync(BOOT_ID_FILE, "utf8").trim() : "";
  return () => ({ wallMs: Date.now(), bootId, uptimeMs: uptime() * 1000 });
}
