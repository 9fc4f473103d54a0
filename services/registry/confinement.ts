import { type Caller, seesTenant } from "../../lib/security/caller.ts";
import type { Config } from "./kinds.ts";

/** A registration as the caller may see it. One confined to a tenant learns nothing of the others, not even an id. */
export function viewOf<T extends Config>(config: T, caller: Caller): T | undefined {
  if (caller.tenant === "") return config;
  if ("id" in config) return seesTenant(caller, config.id) ? config : undefined;
  const served = "tenants" in config && config.tenants.some((tenant) => tenant === "*" || seesTenant(caller, tenant));
  return served ? { ...config, tenants: [caller.tenant] } : undefined;
}

/** A confined caller changes only adapters that serve its tenant alone: not a shared one, and not its own limits. */
export function mayChange(config: Config, caller: Caller): boolean {
  if (caller.tenant === "") return true;
  return "tenants" in config && config.tenants.length > 0 && config.tenants.every((each) => seesTenant(caller, each));
}
