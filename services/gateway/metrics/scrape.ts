import { create } from "@bufbuild/protobuf";
import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import { Registry } from "prom-client";
import { GetProcessResponseSchema, ProcessService } from "../../../gen/fairlead/v1/process_pb.ts";
import { FairleadError } from "../../../lib/errors.ts";
import { processFigures } from "../../../lib/process/process-service.ts";
import type { Exchange } from "../exchange.ts";
import type { Gateway } from "../gateway.ts";
import { onBehalfOf, PROCESSES } from "../site.ts";
import { FAMILIES, type Readings } from "./families.ts";

/** Half of Prometheus's own timeout, so that a process that hangs costs its samples and not the scrape. */
const SCRAPE_TIMEOUT_MS = 5000;

/** Derives the metrics from what the processes report now. They keep nothing for Prometheus's sake. */
export async function scrape(gateway: Gateway, exchange: Exchange): Promise<void> {
  // With every other process down, none would judge the caller.
  gateway.security.admit(ProcessService.method.getProcess, exchange.header("authorization"), () => exchange.peer);
  const text = await render(await read(gateway, exchange), gateway.settings.site);
  await exchange.sendText(200, { "content-type": Registry.PROMETHEUS_CONTENT_TYPE }, text);
}

export function render(readings: Readings, site: string): Promise<string> {
  const registry = new Registry();
  registry.setDefaultLabels({ site });
  for (const { samples, ...family } of FAMILIES) {
    // The client's own classes count events, and cannot be handed totals or buckets counted elsewhere.
    registry.registerMetric({ name: family.name, get: () => ({ ...family, values: samples(readings) }) } as never);
  }
  return registry.metrics();
}

async function read({ site, security }: Gateway, exchange: Exchange): Promise<Readings> {
  const options = onBehalfOf(exchange, SCRAPE_TIMEOUT_MS);
  const [status, counts, ...reports] = await Promise.all([
    site.router.call.getStatus({}, options).catch(unanswered),
    site.feedback.call.countFailures({}, options).catch(unanswered),
    ...PROCESSES.map((name) => site[name].stubs(ProcessService).getProcess({}, options).catch(unanswered)),
  ]);
  const breakers = PROCESSES.map((name) => site[name].breaker);
  const expiresAt = security.certificateExpiresAt();
  return {
    processes: {
      ...Object.fromEntries(PROCESSES.map((name, index) => [name, reports[index]])),
      gateway: create(GetProcessResponseSchema, { ...processFigures(), breakers }),
    },
    status: status?.status,
    ledger: counts?.causes,
    certificateExpiresAt: expiresAt && timestampFromDate(expiresAt),
  };
}

/** A refusal of the token fails the scrape, since it must not pass for a process that is down. */
function unanswered(error: unknown): undefined {
  const refusals = ["UNAUTHENTICATED", "PERMISSION_DENIED", "CANCELLED"];
  if (!(error instanceof FairleadError) || refusals.includes(error.code)) throw error;
  return undefined;
}
