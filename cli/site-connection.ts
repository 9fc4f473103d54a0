import { FeedbackService } from "../gen/fairlead/v1/feedback_pb.ts";
import { RegistryService } from "../gen/fairlead/v1/registry_pb.ts";
import { RouterService } from "../gen/fairlead/v1/router_pb.ts";
import { FairleadError, invalid, quote } from "../lib/errors.ts";
import { type ClientAccess, Upstream } from "../lib/grpc/client.ts";
import { clientAccess } from "../lib/security/client-access.ts";
import { PORT_OFFSETS } from "../lib/settings.ts";
import type { SiteOptions } from "./site-client.ts";

/** Clients for a site's processes. Each connects at its first call. */
export interface SiteConnection {
  readonly router: Upstream<typeof RouterService>;
  readonly registry: Upstream<typeof RegistryService>;
  readonly feedback: Upstream<typeof FeedbackService>;
  close(): void;
}

export function connect(options: SiteOptions): SiteConnection {
  const [, host, digits] = /^(\[[\da-f:.]+\]|[\w.-]+):(\d{1,5})$/i.exec(options.at) ?? [];
  const port = Number(digits);
  if (host === undefined || port < 1 || port + PORT_OFFSETS.gateway > 65535) {
    throw invalid("--at", `${quote(options.at)} is not HOST:PORT; write it like 127.0.0.1:7400`);
  }
  const access = accessOf(options);
  const router = new Upstream(RouterService, "router", `${host}:${port}`, access);
  const registry = new Upstream(RegistryService, "registry", `${host}:${port + PORT_OFFSETS.registry}`, access);
  const feedback = new Upstream(FeedbackService, "feedback", `${host}:${port + PORT_OFFSETS.feedback}`, access);
  return {
    router,
    registry,
    feedback,
    close() {
      for (const upstream of [router, registry, feedback]) upstream.close();
    },
  };
}

/** Adds the flag that mends an error, which neither the site nor gRPC knows of. */
export function withFlagAtFault(error: unknown, { router, feedback }: SiteConnection): unknown {
  if (!(error instanceof FairleadError)) return error;
  const { code, reason, message } = error;
  const saying = (text: string): FairleadError => new FairleadError(code, text, { reason, cause: error });
  if (reason === "NO_TOKEN") return saying(`${message}, and give it with --token or FAIRLEAD_TOKEN`);
  if (code === "UNIMPLEMENTED") {
    return saying(`${message}; give --at the Router's port, which is the site's --port, or upgrade the site`);
  }
  if (reason === "UNREACHABLE" && message.includes(`at ${feedback.address} `)) {
    return saying(`${message} (--at must be its Router, and is ${router.address})`);
  }
  return error;
}

/** How the command secures its connection and proves who it is. */
function accessOf({ token, ca, tls }: SiteOptions): ClientAccess {
  return clientAccess({ token, ca, tls }, "--ca");
}
