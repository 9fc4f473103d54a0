import { type Problem, RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { sleep } from "../../lib/clock.ts";
import { FairleadError } from "../../lib/errors.ts";
import { type Call, type Implementation, implement } from "../../lib/grpc/handlers.ts";
import type { Caller } from "../../lib/security/caller.ts";
import type { Security } from "../../lib/security/security.ts";
import { Collection } from "./collection.ts";
import { mayChange } from "./confinement.ts";
import { ADAPTERS, TENANTS, VESSELS } from "./kinds.ts";
import type { Registry } from "./registry.ts";

/** After a snapshot the next one waits a millisecond for each of this many bytes, so a burst of changes shares one. */
const SNAPSHOT_BYTES_PER_MS = 1000;
const LONGEST_SNAPSHOT_WAIT_MS = 400;

export function registryService(registry: Registry, security: Pick<Security, "audit">): Implementation {
  const adapters = new Collection(ADAPTERS, registry, security);
  const vessels = new Collection(VESSELS, registry, security);
  const tenants = new Collection(TENANTS, registry, security);
  return implement(RegistryService, {
    watchRegistrations: (_request, call) => snapshots(registry, call),
    listProblems: (_request, { caller }) => ({ problems: problemsFor(registry, caller) }),

    listAdapters(request, { caller }) {
      const { page, nextPageToken } = adapters.list(request, caller);
      return { adapters: page, nextPageToken };
    },
    getAdapter: ({ name }, { caller }) => ({ adapter: adapters.get(name, caller) }),
    putAdapter(request, { caller }) {
      const { registration, created } = adapters.put(request, caller);
      return { adapter: registration, created };
    },
    deleteAdapter({ name, ifMatch }, { caller }) {
      adapters.delete(name, ifMatch, caller);
      return {};
    },

    listVessels(request, { caller }) {
      const { page, nextPageToken } = vessels.list(request, caller);
      return { vessels: page, nextPageToken };
    },
    getVessel: ({ imo }, { caller }) => ({ vessel: vessels.get(imo, caller) }),
    putVessel(request, { caller }) {
      const { registration, created } = vessels.put(request, caller);
      return { vessel: registration, created };
    },
    deleteVessel({ imo, ifMatch }, { caller }) {
      vessels.delete(imo, ifMatch, caller);
      return {};
    },

    listTenants(request, { caller }) {
      const { page, nextPageToken } = tenants.list(request, caller);
      return { tenants: page, nextPageToken };
    },
    getTenant: ({ id }, { caller }) => ({ tenant: tenants.get(id, caller) }),
    putTenant(request, { caller }) {
      const { registration, created } = tenants.put(request, caller);
      return { tenant: registration, created };
    },
    deleteTenant({ id, ifMatch }, { caller }) {
      tenants.delete(id, ifMatch, caller);
      return {};
    },
  });
}

async function* snapshots(registry: Registry, { caller, signal }: Call): AsyncIterable<Buffer> {
  if (caller.tenant !== "") {
    throw new FairleadError("PERMISSION_DENIED", "the stream holds every tenant's registrations; use the List calls");
  }
  let sent: Buffer | undefined;
  while (!signal.aborted) {
    if (registry.snapshot === sent) {
      await registry.changed.wait(signal);
      continue;
    }
    sent = registry.snapshot;
    yield sent;
    await sleep(Math.min(LONGEST_SNAPSHOT_WAIT_MS, sent.length / SNAPSHOT_BYTES_PER_MS), signal);
  }
}

/** A confined caller sees the problems of the files that it may change. */
function problemsFor(registry: Registry, caller: Caller): Problem[] {
  if (caller.tenant === "") return registry.problems;
  const own = registry.folder(ADAPTERS)?.entries.filter(({ config }) => mayChange(config, caller));
  const files = new Set(own?.map(({ file }) => `${ADAPTERS.folder}/${file}`));
  return registry.problems.filter(({ file }) => files.has(file));
}
