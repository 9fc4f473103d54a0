import { tierOf } from "../address.ts";
import { FairleadError } from "../errors.ts";
import { bindingOf, type Settings } from "../settings.ts";
import type { CredentialsFolder } from "./credentials.ts";
import { isLoopback } from "./guard.ts";

/** Whether the Router, Registry, Feedback and Gateway ask for TLS and tokens. */
export function asksForTokens({ auth, host, insecure }: Settings): boolean {
  return auth || (!isLoopback(host) && !insecure);
}

/** Refuses settings that would leave a listener unprotected by accident, and returns a warning for each chosen gap. */
export function checkExposure(settings: Settings, own: CredentialsFolder): string[] {
  const { host, insecure, auth, site, upstream } = settings;
  const syncHost = bindingOf(settings, "sync").host;
  const listensForLinks = tierOf(site) !== "vessel";
  const plainSync = listensForLinks && own.current === undefined && !isLoopback(syncHost);
  if (auth) own.require("--auth");
  // Files that are there but unusable must never make Sync fall back to plain.
  if (own.problem !== undefined && (listensForLinks || asksForTokens(settings))) own.require("listening with TLS");
  if (own.current === undefined && !insecure && (plainSync || !isLoopback(host))) {
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `listening on ${isLoopback(host) ? syncHost : host} needs TLS and authentication, and ${own.path} holds no certificate; make one with \`fairlead cert\`, or give --insecure`,
      { reason: "NO_CERTIFICATE" },
    );
  }
  const warnings: string[] = [];
  if (!isLoopback(host) && !asksForTokens(settings)) {
    warnings.push(`--insecure: anyone who reaches ${host} can read, send and change everything`);
  }
  if (plainSync) warnings.push(`--insecure: anyone who reaches Sync on ${syncHost} can link as any site`);
  for (const { protocol, hostname } of upstream.map((url) => new URL(url))) {
    if (protocol === "https:" || isLoopback(hostname.replace(/^\[|\]$/g, ""))) continue;
    warnings.push(`the link to ${hostname} is not encrypted; give an https:// --upstream`);
  }
  return warnings;
}
