import type { DescMessage } from "@bufbuild/protobuf";
import {
  type CentralAdapterConfig,
  CentralAdapterConfigSchema,
  type TenantConfig,
  TenantConfigSchema,
  type VesselConfig,
  VesselConfigSchema,
} from "../../gen/fairlead/v1/adapter_pb.ts";
import type { Tier } from "../../lib/address.ts";
import type { Faults } from "./faults.ts";
import { checkAdapter, checkTenant, checkVessel, type Rules } from "./rules.ts";

export type Config = CentralAdapterConfig | VesselConfig | TenantConfig;

/** One of the three sorts of registration. */
export interface Kind<T extends Config = Config> {
  readonly noun: "adapter" | "vessel" | "tenant";
  /** Under the site's root. */
  readonly folder: string;
  /** The one tier that has this folder; every tier if absent. */
  readonly tier?: Tier;
  readonly schema: DescMessage;
  /** The key that holds the id, as a file spells it. */
  readonly idKey: string;
  idOf(config: T): string;
  check(config: T, rules: Rules, faults: Faults): void;
}

export const ADAPTERS: Kind<CentralAdapterConfig> = {
  noun: "adapter",
  folder: "config/drex-shared/adapters",
  schema: CentralAdapterConfigSchema,
  idKey: "Name",
  idOf: (adapter) => adapter.name,
  check: checkAdapter,
};

export const VESSELS: Kind<VesselConfig> = {
  noun: "vessel",
  folder: "config/drex-central/vessels",
  tier: "central",
  schema: VesselConfigSchema,
  idKey: "Imo",
  idOf: (vessel) => vessel.imo,
  check: checkVessel,
};

export const TENANTS: Kind<TenantConfig> = {
  noun: "tenant",
  folder: "config/drex-cloud/tenants",
  tier: "cloud",
  schema: TenantConfigSchema,
  idKey: "Id",
  idOf: (tenant) => tenant.id,
  check: checkTenant,
};

export const KINDS: readonly Kind[] = [ADAPTERS, VESSELS, TENANTS];

export function kindsOf(tier: Tier): Kind[] {
  return KINDS.filter((kind) => (kind.tier ?? tier) === tier);
}
