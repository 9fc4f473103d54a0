import { FairleadError, quote } from "../errors.ts";

/** `open` is everyone on a site that asks for no token. */
export type Role = "open" | "adapter" | "read-only" | "admin" | "process";

export interface Caller {
  readonly role: Role;
  /** The adapter's or the operator's name. */
  readonly name: string;
  /** At the cloud, the one tenant that an operator may see. Empty: not confined. */
  readonly tenant: string;
}

export const OPEN_CALLER: Caller = { role: "open", name: "", tenant: "" };

/** The adapter that a request acts as. An adapter's token acts only as itself, and need not repeat its name. */
export function actingAdapter(caller: Caller, named: string, field: string): string {
  if (caller.role !== "adapter" || named === caller.name) return named;
  if (named === "") return caller.name;
  throw new FairleadError(
    "PERMISSION_DENIED",
    `${field}: this token is for the adapter ${quote(caller.name)}, not ${quote(named)}`,
    { field },
  );
}

/** Whether the caller may see or change what belongs to `tenant`. */
export function seesTenant(caller: Caller, tenant: string): boolean {
  return caller.tenant === "" || caller.tenant === tenant;
}
