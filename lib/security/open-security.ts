import { ServerCredentials } from "@grpc/grpc-js";
import { FairleadError } from "../errors.ts";
import type { Log } from "../log.ts";
import type { Settings } from "../settings.ts";
import { OPEN_CALLER } from "./caller.ts";
import type { Security } from "./security.ts";

/** Sets up a process's security. Without TLS, it listens beyond loopback only when told `--insecure`. */
export async function openSecurity(settings: Settings, _process: string, log: Log): Promise<Security> {
  const exposed = [settings.host, settings.syncHost].find((host) => !/^(|localhost|::1|127(\.\d+){3})$/.test(host));
  if (exposed !== undefined && !settings.insecure) {
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `listening on ${exposed} needs TLS and authentication, or --insecure`,
    );
  }
  if (exposed !== undefined) log.warn(`--insecure: anyone who reaches ${exposed} can read, send and change everything`);
  return {
    serverCredentials: () => ServerCredentials.createInsecure(),
    gatewayTls: () => undefined,
    clientAccess: () => ({}),
    admit: () => OPEN_CALLER,
    watch: () => () => {},
    audit: (event, caller, details) => log.info({ caller, ...details }, event),
    onChange: () => () => {},
    certificateExpiresAt: () => undefined,
    alarms: () => [],
    link: {
      listenerTls: () => undefined,
      diallerTls: () => ({}),
      identify() {
        throw new FairleadError("UNAUTHENTICATED", "this site has no certificates");
      },
    },
    close() {},
  };
}
