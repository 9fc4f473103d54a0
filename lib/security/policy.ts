import type { DescMethod } from "@bufbuild/protobuf";
import { FairleadError, quote } from "../errors.ts";
import type { Caller, Role } from "./caller.ts";

interface Rule {
  readonly roles: readonly Role[];
  /** An operator who is confined to one tenant may call it too: its handler keeps to that tenant. */
  readonly byTenant?: true;
}

const ANYONE: Rule = { roles: ["open", "adapter", "read-only", "admin", "process"], byTenant: true };
const ANY_TOKEN: Rule = { roles: ["adapter", "read-only", "admin", "process"], byTenant: true };
const MESSAGING: Rule = { roles: ["adapter", "admin"] };
const READ: Rule = { roles: ["read-only", "admin", "process"] };
const READ_BY_TENANT: Rule = { ...READ, byTenant: true };
const CHANGE: Rule = { roles: ["admin"] };
const CHANGE_BY_TENANT: Rule = { ...CHANGE, byTenant: true };
const INTERNAL: Rule = { roles: ["process"] };

/** Who may call what, on a site that asks for tokens. A method with no row is denied to everyone. */
const POLICY: Record<string, Record<string, Rule>> = {
  "fairlead.v1.RouterService": {
    Publish: MESSAGING,
    PublishBatch: MESSAGING,
    PublishStream: MESSAGING,
    Receive: MESSAGING,
    Fetch: MESSAGING,
    Settle: MESSAGING,
    Explain: READ,
    GetStatus: READ_BY_TENANT,
    FindMessages: READ_BY_TENANT,
    UpdateLink: CHANGE_BY_TENANT,
    GetLinkHistory: READ_BY_TENANT,
    ListAirtime: READ_BY_TENANT,
    TakeFailures: INTERNAL,
    SettleFailures: INTERNAL,
    Resubmit: INTERNAL,
  },
  "fairlead.v1.RegistryService": {
    WatchRegistrations: READ,
    ListProblems: READ_BY_TENANT,
    ListAdapters: READ_BY_TENANT,
    GetAdapter: READ_BY_TENANT,
    PutAdapter: CHANGE_BY_TENANT,
    DeleteAdapter: CHANGE_BY_TENANT,
    ListVessels: READ_BY_TENANT,
    GetVessel: READ_BY_TENANT,
    PutVessel: CHANGE,
    DeleteVessel: CHANGE,
    ListTenants: READ_BY_TENANT,
    GetTenant: READ_BY_TENANT,
    PutTenant: CHANGE,
    DeleteTenant: CHANGE,
  },
  "fairlead.v1.FeedbackService": {
    ListFailures: READ_BY_TENANT,
    GetFailure: READ_BY_TENANT,
    CountFailures: READ_BY_TENANT,
    ReplayFailures: CHANGE_BY_TENANT,
    PurgeFailures: CHANGE_BY_TENANT,
  },
  "fairlead.v1.ProcessService": { GetProcess: READ, GetCaller: ANY_TOKEN, Backup: CHANGE },
  "grpc.health.v1.Health": { Check: ANYONE, Watch: ANY_TOKEN },
  "grpc.reflection.v1.ServerReflection": { ServerReflectionInfo: ANY_TOKEN },
  "grpc.reflection.v1alpha.ServerReflection": { ServerReflectionInfo: ANY_TOKEN },
};

function ruleOf(method: DescMethod): Rule | undefined {
  return POLICY[method.parent.typeName]?.[method.name];
}

export function needsToken(method: DescMethod): boolean {
  return ruleOf(method) !== ANYONE;
}

/** Throws unless the caller's role may call the method. */
export function checkPolicy(method: DescMethod, { role, tenant }: Caller): void {
  const { roles = [], byTenant } = ruleOf(method) ?? {};
  if (!roles.includes(role)) {
    const others = roles.filter((each) => each !== "process").join(" or ");
    const mend = others === "" ? "no token may" : `use a token with the role ${others}`;
    throw new FairleadError("PERMISSION_DENIED", `the role ${role} may not call ${method.name}; ${mend}`, {
      reason: "WRONG_ROLE",
    });
  }
  if (tenant !== "" && !byTenant) {
    throw new FairleadError(
      "PERMISSION_DENIED",
      `${method.name} concerns every tenant, and this token is confined to ${quote(tenant)}`,
      { reason: "WRONG_TENANT" },
    );
  }
}
