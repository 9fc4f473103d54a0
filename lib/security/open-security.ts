import { peerKey } from "../address.ts";
import { sleep } from "../clock.ts";
import { FairleadError, messageOf } from "../errors.ts";
import type { Log } from "../log.ts";
import type { Settings } from "../settings.ts";
import { DAY_MS } from "../units.ts";
import { certificateAlarms, type SecurityAlarm } from "./alarms.ts";
import { AuditLog } from "./audit.ts";
import { OPEN_CALLER } from "./caller.ts";
import { processAccess } from "./client-access.ts";
import { CredentialsFolder } from "./credentials.ts";
import { asksForTokens, checkExposure } from "./exposure.ts";
import { Gate } from "./gate.ts";
import { guardServer } from "./guard.ts";
import { layoutOf } from "./layout.ts";
import { LinkTls } from "./link-security.ts";
import { readRevoked } from "./revocations.ts";
import type { Security } from "./security.ts";
import { TokenFolder } from "./tokens.ts";

/** The files are polled, since a watch goes deaf on the network and container mounts where a cluster keeps them. */
const POLL_MS = 1000;
/** A handshake takes about 5 s on an idle Iridium link. */
const HANDSHAKE_TIMEOUT_MS = 30_000;

/** Sets up the security of the process `name`, and keeps it in step with the site's files. */
export async function openSecurity(settings: Settings, name: string, log: Log): Promise<Security> {
  const { site, tenant, maxConnections, maxHandshakes, maxStreams } = settings;
  const layout = layoutOf(settings.root);
  const own = new CredentialsFolder(layout.tls, site);
  const upstream = tenant === "" ? own : new CredentialsFolder(layout.upstreamTls, peerKey({ site, tenant }));
  const folders = [...new Set([own, upstream])];
  for (const warning of checkExposure(settings, own)) log.warn(warning);
  for (const { path } of folders.filter(({ current, keyIsExposed }) => current && keyIsExposed)) {
    log.warn(`every user of this machine can read the private key in ${path}; run chmod 600 on it`);
  }
  const audit = new AuditLog(layout.audit, name, log);
  const tokens = new TokenFolder(layout.tokens);
  const gate = asksForTokens(settings) ? new Gate(tokens, own, audit, maxStreams) : undefined;
  const link = new LinkTls(own, upstream);
  const listeners = new Set<() => void>();
  let inForce = folders.map(({ current }) => current);
  let unreadable: string | undefined;

  const alarms = (): SecurityAlarm[] => [
    ...certificateAlarms(folders, link.peerExpiries, Date.now()),
    ...(unreadable === undefined ? [] : [{ kind: "access-unreadable", detail: unreadable }]),
    ...tokens.damaged.slice(0, 20).map((file) => ({
      kind: "token-damaged",
      detail: `${file} in ${tokens.path} cannot be read and grants nothing; delete it and create the token again`,
    })),
  ];

  /** Reads the revocations and tokens. What cannot be read stays as it was. */
  async function readAccess(): Promise<void> {
    const results = await Promise.allSettled([
      folders.some(({ current }) => current) ? readRevoked(layout.revoked) : link.revoked,
      gate && tokens.refresh(),
    ]);
    if (results[0].status === "fulfilled") link.revoked = results[0].value;
    const failed = results.find((result) => result.status === "rejected");
    unreadable = failed && `cannot read the tokens and revocations: ${messageOf(failed.reason)}`;
  }

  async function refresh(): Promise<void> {
    for (const folder of folders) folder.refresh();
    const revokedBefore = [...link.revoked].join();
    await readAccess();
    gate?.review();
    audit.flush();
    const renewed = folders.filter(({ current }, index) => current !== inForce[index]);
    inForce = folders.map(({ current }) => current);
    for (const { identity, current } of renewed) {
      audit.change("certificate loaded", undefined, { identity, expiresAt: current?.expiresAt });
    }
    if (!link.takeExpiry() && renewed.length === 0 && revokedBefore === [...link.revoked].join()) return;
    for (const listener of [...listeners]) listener();
  }

  await readAccess();
  if (unreadable !== undefined && (gate !== undefined || site === "central" || site === "cloud")) {
    throw new FairleadError("FAILED_PRECONDITION", `${unreadable}; mend the folder's permissions`);
  }
  const closed = new AbortController();
  void (async () => {
    const warn = dailyWarnings(log);
    while (!closed.signal.aborted) {
      if (name === "router") warn(alarms());
      await sleep(POLL_MS, closed.signal);
      await refresh().catch((error) => log.error({ err: error }, "cannot apply a change of certificates or tokens"));
    }
  })();

  return {
    asksForTokens: gate !== undefined,
    gatewayTls: () => gate && { cert: own.current?.pem.cert, key: own.current?.pem.key, minVersion: "TLSv1.2" },
    clientAccess: () => (gate === undefined ? {} : processAccess(own)),
    admit: (method, authorization, peer) => gate?.admit(method, authorization, peer) ?? OPEN_CALLER,
    watch: (caller, end) => gate?.watch(caller, end) ?? (() => {}),
    guard: (server) =>
      guardServer(
        server,
        { maxConnections, maxHandshakes, handshakeTimeoutMs: HANDSHAKE_TIMEOUT_MS },
        (refusal, peer) => audit.refusal(refusal, undefined, { peer }),
      ),
    audit: (event, caller, details) => audit.change(event, caller, details),
    refused: (refusal, caller, details) => audit.refusal(refusal, caller, details),
    onChange(listener) {
      listeners.add(listener);
      return () => listeners.delete(listener);
    },
    certificateExpiresAt() {
      const times = folders.flatMap(({ current }) => current?.expiresAt.getTime() ?? []);
      return times.length === 0 ? undefined : new Date(Math.min(...times));
    },
    alarms,
    link,
    close() {
      closed.abort();
      audit.flush(true);
    },
  };
}

/** Logs each alarm when it appears, and again every day while it lasts. */
function dailyWarnings(log: Log): (alarms: SecurityAlarm[]) => void {
  let loggedAtMs = new Map<string, number>();
  return (alarms) => {
    const nowMs = performance.now();
    const isDue = ({ detail }: SecurityAlarm): boolean => nowMs - (loggedAtMs.get(detail) ?? -DAY_MS) >= DAY_MS;
    for (const { detail } of alarms.filter(isDue)) log.warn(detail);
    loggedAtMs = new Map(
      alarms.map((alarm) => [alarm.detail, isDue(alarm) ? nowMs : (loggedAtMs.get(alarm.detail) ?? 0)]),
    );
  };
}
