import type { CentralAdapterConfig, TenantConfig, VesselConfig } from "../../gen/fairlead/v1/adapter_pb.ts";
import { isAdapterName, MAX_NAME_LENGTH, MAX_SITE_ID_BYTES, SYSTEM_ADAPTER, type Tier } from "../../lib/address.ts";
import { quote } from "../../lib/errors.ts";
import type { Faults } from "./faults.ts";

/** What a site's files are judged by. */
export interface Rules {
  readonly tier: Tier;
  readonly maxTopic: number;
  readonly maxFile: number;
}

/** The same bound as on `--max-attempts`. */
const MAX_ATTEMPTS = 100;

export function checkAdapter(adapter: CentralAdapterConfig, rules: Rules, faults: Faults): void {
  checkName(adapter.name, rules.tier, faults);
  if (adapter.broadcast?.enable) checkTopics(adapter.broadcast.topics, rules.maxTopic, faults);
  if ((adapter.limits?.maxAttempts ?? 0) > MAX_ATTEMPTS) {
    faults.error("Limits.MaxAttempts", `over the limit of ${MAX_ATTEMPTS}`, `give 1 to ${MAX_ATTEMPTS}`);
  }
  for (const capability of adapter.capabilities) checkCapability(capability, faults);
  if (rules.tier === "cloud") for (const tenant of adapter.tenants) checkId("Tenants", tenant, faults);
  else if (adapter.tenants.length > 0) faults.warn("Tenants", "only the cloud has tenants", "remove the key");
}

function checkName(name: string, tier: Tier, faults: Faults): void {
  if (name === "") {
    faults.error("Name", "the adapter has no name", 'add one, such as "Name": "fleet.analytics"');
  } else if (name.length > MAX_NAME_LENGTH) {
    faults.error("Name", `adapter name exceeds ${MAX_NAME_LENGTH} characters: it has ${name.length}`, "shorten it");
  } else if (name === SYSTEM_ADAPTER) {
    faults.error("Name", `${SYSTEM_ADAPTER} is the sender of notices and link status`, "choose another name");
  } else if (!isAdapterName(name, tier)) {
    const namespaced = isAdapterName(name, "cloud") ? "; namespace:appName is for the cloud alone" : "";
    const mend = `use only a-z 0-9 . _ -${tier === "cloud" ? ", or namespace:appName" : namespaced}`;
    faults.error("Name", `illegal chars in name ${quote(name)}`, mend);
  }
}

function checkTopics(topics: string[], maxBytes: number, faults: Faults): void {
  const field = "Broadcast.Topics";
  if (topics.length === 0) {
    faults.error(field, "Broadcast is enabled without a topic", 'list at least one, such as ["fleet.#"]');
  }
  for (const topic of topics) {
    if (topic === "") {
      faults.error(field, "a topic is empty", "write words joined by dots, or # for every topic");
    } else if (Buffer.byteLength(topic) > maxBytes) {
      faults.error(field, `${quote(topic)} is over the limit of ${maxBytes} bytes`, "shorten it, or raise --max-topic");
    } else if (topic.split(".").some((word) => word.length > 1 && /[*#]/.test(word))) {
      faults.warn(field, `in ${quote(topic)}, * or # is part of a word, so it is no wildcard`, "set it off with dots");
    } else if (topic !== topic.trim() || topic.includes(",")) {
      faults.warn(field, `${quote(topic)} is one topic, spaces and commas included`, "quote each topic on its own");
    } else checkLooks(field, topic, faults);
  }
}

function checkCapability(capability: string, faults: Faults): void {
  const field = "Capabilities";
  if (capability === "") faults.error(field, "a capability is empty", "name it, or remove it");
  else if (capability !== capability.trim() || capability.includes(",")) {
    faults.warn(field, `${quote(capability)} is one capability, spaces and commas included`, "quote each on its own");
  } else checkLooks(field, capability, faults);
}

/** Text that is matched exactly should not hold what pasting or an input method slips in unseen. */
function checkLooks(field: string, text: string, faults: Faults): void {
  const code = /[\p{Cc}\p{Cf}\u00a0\uff01-\uff5e]/u.exec(text)?.[0].codePointAt(0);
  if (code === undefined) return;
  const name = `U+${code.toString(16).toUpperCase().padStart(4, "0")}`;
  faults.warn(field, `${quote(text)} holds the invisible or full-width character ${name}`, "type it again");
}

export function checkVessel(vessel: VesselConfig, _rules: Rules, faults: Faults): void {
  checkId("Imo", vessel.imo, faults);
}

export function checkTenant(tenant: TenantConfig, _rules: Rules, faults: Faults): void {
  checkId("Id", tenant.id, faults);
  if (tenant.id === "*") faults.error("Id", "* stands for every tenant", "choose another id");
}

function checkId(field: string, id: string, faults: Faults): void {
  if (id === "") {
    faults.error(field, "the id is missing or empty", "give the id that the site is started with");
  } else if (Buffer.byteLength(id) > MAX_SITE_ID_BYTES) {
    faults.error(field, `${quote(id)} is over the limit of ${MAX_SITE_ID_BYTES} bytes`, "shorten it");
  } else if (id !== id.trim()) {
    faults.warn(field, `the space around ${quote(id)} counts as part of the id`, "remove it");
  } else checkLooks(field, id, faults);
}
