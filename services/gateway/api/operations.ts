import { GetCallerResponseSchema, ProcessService } from "../../../gen/fairlead/v1/process_pb.ts";
import { type SiteStatus, SiteStatusSchema } from "../../../gen/fairlead/v1/status_pb.ts";
import { Health, HealthCheckResponse_ServingStatus } from "../../../gen/grpc/health/v1/health_pb.ts";
import { FairleadError } from "../../../lib/errors.ts";
import { shapeOf } from "../json/contract-shapes.ts";
import { FLAG } from "../json/scalars.ts";
import { type Fields, struct } from "../json/shape.ts";
import { PROCESSES } from "../site.ts";
import { type Route, route } from "./route.ts";

const PROBE_TIMEOUT_MS = 3000;

export const OPERATION_ROUTES: Route[] = [
  route({
    id: "getStatus",
    method: "GET",
    path: "/v1/status",
    summary: "Read the site's adapters, links, store and alarms",
    result: shapeOf(SiteStatusSchema),
    statuses: { 200: "The status." },
    handle: async ({ site, options }) => (await site.router.call.getStatus({}, options)).status as SiteStatus,
  }),
  route({
    id: "getCaller",
    method: "GET",
    path: "/v1/caller",
    summary: "Ask whom the token belongs to",
    result: shapeOf(GetCallerResponseSchema),
    statuses: { 200: "The caller." },
    handle: ({ site, options }) => site.router.stubs(ProcessService).getCaller({}, options),
  }),
  route({
    id: "checkAlive",
    method: "GET",
    path: "/healthz",
    summary: "Check that the Gateway runs",
    open: true,
    result: struct<Fields>("Liveness", "The Gateway runs.", [
      { name: "alive", shape: FLAG, about: "True whenever there is an answer.", always: true },
    ]),
    statuses: { 200: "It runs, whatever the state of the other processes." },
    handle: async () => ({ alive: true }),
  }),
  route({
    id: "checkReady",
    method: "GET",
    path: "/readyz",
    summary: "Check that the site takes messages",
    open: true,
    result: struct<Fields>(
      "Readiness",
      "Which of the site's processes serve.",
      PROCESSES.map((name) => ({ name, shape: FLAG, about: "It serves.", always: true })),
    ),
    statuses: { 200: "The Router serves. Messages flow without the other two." },
    async handle({ site }) {
      const probes = PROCESSES.map(async (name) => {
        const probe = site[name].stubs(Health).check({}, { token: "", timeoutMs: PROBE_TIMEOUT_MS });
        return [name, (await probe.catch(() => undefined))?.status === HealthCheckResponse_ServingStatus.SERVING];
      });
      const serving: Fields = Object.fromEntries(await Promise.all(probes));
      if (serving.router) return serving;
      throw new FairleadError("UNAVAILABLE", "the Router is not serving; see the site's log", { reason: "NOT_READY" });
    },
  }),
  route({
    id: "getMetrics",
    method: "GET",
    path: "/metrics",
    summary: "Scrape the site's metrics, in Prometheus's text format",
    produces: "text/plain",
    statuses: { 200: "The metrics of the processes that answered." },
    handle: async (call) => (await import("../metrics/scrape.ts")).scrape(call, call.exchange),
  }),
];
