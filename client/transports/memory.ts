import { create } from "@bufbuild/protobuf";
import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import { RegistrationsSchema } from "../../gen/fairlead/v1/registry_pb.ts";
import { checkAdapterName, checkSite, formatAddress, imoOf, tierOf } from "../../lib/address.ts";
import { FairleadError, invalid, quote } from "../../lib/errors.ts";
import { MAX_WAIT_MS } from "../../lib/inboxes/shared-inbox.ts";
import { Directory } from "../../lib/routing/directory.ts";
import { causeName } from "../../lib/routing/notice.ts";
import type { FailureCause } from "../errors.ts";
import { checkNames, wholeNumber } from "../options.ts";
import { MemorySite } from "./memory-site.ts";
import { OPEN, type Transport } from "./transport.ts";

/** A name, for an adapter with a direct and a feedback inbox; or what its registration file would say. */
export type MemoryAdapter =
  | string
  | {
      name: string;
      /** Patterns for its broadcast inbox. */
      topics?: string[];
      capabilities?: string[];
      /** False leaves out that inbox. */
      direct?: boolean;
      feedback?: boolean;
      maxAttempts?: number;
      /** At the cloud, the tenants that it serves; all by default. */
      tenants?: string[];
    };

export interface MemoryMeshOptions {
  /** Central's id at the cloud; `fleet` by default. */
  tenant?: string;
  /** The wait before a second try; 10 ms by default. */
  retryBackoffMs?: number;
}

/** A message as a site's ledger would hold it. */
export interface MemoryFailure {
  readonly id: string;
  readonly cause: FailureCause;
  readonly detail: string;
  /** The site where it failed. */
  readonly site: string;
  readonly source: string;
  /** Empty for a broadcast. */
  readonly target: string;
  readonly body: Uint8Array;
}

const MAX_FAILURES = 10_000;

/** Sites in this process, for unit tests. They route, retry and fail messages by the rules of real ones. */
export class MemoryMesh {
  /** The latest messages that failed on any site, oldest first. */
  readonly failures: MemoryFailure[] = [];
  readonly #sites = new Map<string, MemorySite>();

  /** `sites` gives each site's adapters. Central is always there, and every vessel is registered with it. */
  constructor(sites: Record<string, MemoryAdapter[]>, options: MemoryMeshOptions = {}) {
    checkNames(options, ["tenant", "retryBackoffMs"]);
    const all = { central: [], ...sites };
    const tenant = "cloud" in all ? (options.tenant ?? "fleet") : "";
    const vessels = Object.keys(all).flatMap((site) => imoOf(checkSite(site, "sites")) ?? []);
    const retryBackoffMs = wholeNumber("retryBackoffMs", options.retryBackoffMs, 1, MAX_WAIT_MS) ?? 10;
    for (const [site, adapters] of Object.entries<MemoryAdapter[]>(all)) {
      const registrations = create(RegistrationsSchema, {
        adapters: adapters.map((adapter) => registrationOf(adapter, site)),
        vessels: vessels.map((imo) => ({ imo })),
        tenants: [{ id: tenant }],
      });
      const mesh = { sites: this.#sites, tenant, retryBackoffMs, record: (failure: Failure) => this.#record(failure) };
      this.#sites.set(site, new MemorySite(new Directory(site, tenant, registrations), mesh));
    }
  }

  /** The transport for a client on one of the sites. */
  at(site: string): Transport {
    const found = this.#site(site);
    return { [OPEN]: (adapter) => found.connect(adapter) };
  }

  /** Cuts the link from a site to the tier above. Messages wait on both sides until `restore`. */
  cut(site: string): void {
    this.#site(site).cut = true;
  }

  restore(site: string): void {
    this.#site(site).cut = false;
    for (const each of this.#sites.values()) each.forward();
  }

  #site(name: string): MemorySite {
    const site = this.#sites.get(name);
    if (site !== undefined) return site;
    throw new FairleadError(
      "NOT_FOUND",
      `the mesh has no site ${quote(name)}, only ${[...this.#sites.keys()].join(", ")}`,
    );
  }

  #record({ message, cause, detail, site }: Failure): void {
    if (this.failures.length >= MAX_FAILURES) this.failures.shift();
    this.failures.push({
      id: message?.id ?? "",
      cause: causeName(cause) as FailureCause,
      detail,
      site,
      source: formatAddress(message?.source),
      target: formatAddress(message?.target),
      body: message?.body ?? new Uint8Array(),
    });
  }
}

function registrationOf(adapter: MemoryAdapter, site: string) {
  const given = typeof adapter === "string" ? { name: adapter } : adapter;
  checkNames(given, ["name", "topics", "capabilities", "direct", "feedback", "maxAttempts", "tenants"]);
  const { name, topics = [], capabilities, direct = true, feedback = true, maxAttempts, tenants = ["*"] } = given;
  if (!Array.isArray(topics)) throw invalid("topics", "give a list of patterns");
  return {
    name: checkAdapterName(String(name ?? ""), tierOf(site), "name"),
    direct: { enable: direct, enableFeedback: feedback },
    broadcast: { enable: topics.length > 0, topics },
    limits: { maxAttempts: wholeNumber("maxAttempts", maxAttempts, 1, 100) },
    capabilities,
    tenants,
  };
}
