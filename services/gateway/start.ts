import { X509Certificate } from "node:crypto";
import type { TlsOptions } from "node:tls";
import { FairleadError, invalid, messageOf, quote } from "../../lib/errors.ts";
import type { StartService } from "../../lib/process/run.ts";
import { addressOf, bindingOf } from "../../lib/settings.ts";
import { Signal } from "../../lib/signal.ts";
import { Bodies } from "./bodies.ts";
import { Exchange } from "./exchange.ts";
import type { Gateway, Serve } from "./gateway.ts";
import { listen } from "./listener.ts";
import { checkHost, checkOrigin, hostName } from "./origin.ts";
import { explainFailure, sendProblem } from "./problem.ts";
import { Site } from "./site.ts";

const CONSOLE_PATH = /^\/($|index\.html$|assets\/)/;
const STOP_GRACE_MS = 3000;
const STOPPING = new FairleadError("UNAVAILABLE", "the Gateway is stopping; try again", { reason: "STOPPING" });

export const startGateway: StartService = async (context) => {
  const { settings, security, log } = context;
  const names = new Set([settings.host.toLowerCase(), ...settings.allowHost.map(allowedName)]);
  let tls = security.gatewayTls();
  let certificate = certificateOf(tls);
  const gateway: Gateway = { ...context, site: new Site(context), bodies: new Bodies(settings) };
  const dispatch = dispatcher(
    gateway,
    tls !== undefined,
    (name) => names.has(name) || certificate?.checkHost(name, { subject: "never" }) !== undefined,
  );

  const open = new Set<Exchange>();
  const ended = new Signal();
  let stopping = false;
  const listener = await listen(bindingOf(settings, "gateway"), tls, security.guard, (request, response) => {
    const exchange = new Exchange(request, response);
    open.add(exchange);
    response.once("close", () => {
      log.debug({ requestId: exchange.id, status: response.statusCode }, `${exchange.method} ${exchange.path}`);
      open.delete(exchange);
      if (open.size === 0) ended.notify();
    });
    (stopping ? Promise.reject(STOPPING) : dispatch(exchange))
      .catch((error) => sendProblem(exchange, explainFailure(error, exchange, log)))
      .catch(() => response.destroy());
  });
  const stopWatching = security.onChange(() => {
    try {
      tls = security.gatewayTls();
      if (tls !== undefined) listener.useTls(tls);
      certificate = certificateOf(tls);
    } catch (error) {
      log.error(`the Gateway keeps its old certificate: ${messageOf(error)}`);
    }
  });
  log.info(`the Gateway listens on ${tls ? "https" : "http"}://${addressOf(settings, "gateway")}`);

  return {
    async stop() {
      stopping = true;
      stopWatching();
      listener.stopAccepting();
      gateway.site.endWaits(STOPPING);
      if (open.size > 0) await ended.wait(undefined, STOP_GRACE_MS);
      listener.close();
      gateway.site.close();
    },
  };
};

/** Each part is loaded when it is first asked for: on most vessels the Gateway is idle for months. */
function dispatcher(gateway: Gateway, encrypted: boolean, isOwnName: (name: string) => boolean): Serve {
  const rpcs = lazily(async () => (await import("./rpc.ts")).rpcs(gateway));
  const api = lazily(async () => {
    const [{ serveRoutes }, { ROUTES }] = await Promise.all([
      import("./api/serve-routes.ts"),
      import("./api/routes.ts"),
    ]);
    return serveRoutes(gateway, Object.values(ROUTES).flat());
  });
  const files = lazily(async () => (await import("./console-files.ts")).consoleFiles());
  return async (exchange) => {
    const provenance = {
      host: exchange.header(":authority") ?? exchange.header("host"),
      origin: exchange.header("origin"),
      fetchSite: exchange.header("sec-fetch-site"),
      encrypted,
    };
    try {
      checkHost(provenance, isOwnName);
      // A link on another page may lead to the console, which then makes its own calls.
      const followsLink = exchange.path === "/" && exchange.header("sec-fetch-dest") === "document";
      if (!followsLink) checkOrigin(provenance);
    } catch (error) {
      if (error instanceof FairleadError) gateway.security.refused(error, undefined, { peer: exchange.peer });
      throw error;
    }
    if (exchange.path.startsWith("/fairlead.v1.")) return rpcs(exchange);
    return (CONSOLE_PATH.test(exchange.path) ? files : api)(exchange);
  };
}

function lazily(load: () => Promise<Serve>): Serve {
  let loaded: Promise<Serve> | undefined;
  return async (exchange) => {
    loaded ??= load();
    return (await loaded)(exchange);
  };
}

function allowedName(text: string): string {
  const name = hostName(text);
  if (name === undefined) throw invalid("--allow-host", `${quote(text)} is not a host name; write fleet.example.com`);
  return name;
}

function certificateOf(tls: TlsOptions | undefined): X509Certificate | undefined {
  const [pem] = [tls?.cert ?? []].flat();
  return pem === undefined ? undefined : new X509Certificate(pem);
}
