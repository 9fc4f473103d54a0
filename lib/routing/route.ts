import { Area, type Broadcast, Cause, type Message } from "../../gen/fairlead/v1/message_pb.ts";
import { peerKey } from "../address.ts";
import { quote } from "../errors.ts";
import { reaches } from "../message/check.ts";
import { type InboxLoad, rankCandidates } from "./capabilities.ts";
import type { Directory } from "./directory.ts";
import { inboxQueue, linkQueue, type Queue } from "./queue.ts";

export type Routing =
  | { kind: "queues"; queues: Queue[] }
  | { kind: "fail"; cause: Cause; detail: string }
  /** A broadcast or a notice that nobody wants. */
  | { kind: "drop"; detail: string };

const into = (queue: Queue): Routing => ({ kind: "queues", queues: [queue] });
const fail = (cause: Cause, detail: string): Routing => ({ kind: "fail", cause, detail });

/** Where a well-formed message goes from this site. Its source is trusted, and says which way it is travelling. */
export function route(message: Message, directory: Directory, load: InboxLoad): Routing {
  const refusal = directory.tier === "cloud" ? checkTenant(message, directory) : undefined;
  if (refusal !== undefined) return fail(Cause.BAD_TENANT, refusal);
  if (message.broadcast !== undefined) return routeBroadcast(message, message.broadcast, directory);
  const site = message.target?.site ?? "";
  return site === directory.site ? routeHere(message, directory, load) : routeOnward(message, site, directory);
}

function checkTenant(message: Message, directory: Directory): string | undefined {
  const { source, tenant, target, broadcast, notice } = message;
  if (source?.site !== "cloud" || (notice !== undefined && target?.site === "cloud")) return undefined;
  const leaves =
    broadcast === undefined ? target?.site !== "cloud" : reaches(broadcast.central) || broadcast.vessel === Area.WIDE;
  if (tenant === "") return leaves ? "a message from the cloud to a fleet must name its tenant" : undefined;
  // What Fairlead itself sends has no registered sender to judge.
  const sender = notice === undefined ? directory.adapters.get(source.adapter) : undefined;
  if (sender !== undefined && !directory.serves(sender, tenant)) {
    return `${source.adapter} does not serve the tenant ${quote(tenant)}; add it to Tenants in the adapter's file`;
  }
  if (!leaves || directory.lower.has(peerKey({ site: "central", tenant }))) return undefined;
  return `the cloud has no tenant ${quote(tenant)}; add its file to config/drex-cloud/tenants/`;
}

function routeHere(message: Message, directory: Directory, load: InboxLoad): Routing {
  const { site } = directory;
  const name = message.target?.adapter ?? "";
  const adapter = directory.adapters.get(name);
  const serves = adapter === undefined || directory.serves(adapter, message.tenant);
  // The site's own notice may be the one that tells a sender of its bad tenant.
  if (message.notice !== undefined && (serves || message.source?.site === site)) {
    const queue = inboxQueue("feedback", name);
    return directory.inboxes.has(queue) ? into(queue) : { kind: "drop", detail: `${name} has no feedback inbox` };
  }
  if (name === "" && message.capabilities !== undefined) {
    const { required } = message.capabilities;
    const [best] = rankCandidates(message.capabilities, message.tenant, directory, load);
    if (best !== undefined && best.missing.length === 0) return into(inboxQueue("direct", best.adapter));
    return fail(
      Cause.BAD_APP,
      `no adapter on ${site} has a direct inbox and the capabilities ${quote(required.join(", "))}`,
    );
  }
  if (adapter === undefined)
    return fail(Cause.BAD_APP, `${site} has no adapter ${quote(name)}; add its file to config/drex-shared/adapters/`);
  if (!serves) {
    return fail(
      Cause.BAD_TENANT,
      `${name} does not serve the tenant ${quote(message.tenant)}; add it to Tenants in the adapter's file`,
    );
  }
  if (!adapter.direct?.enable)
    return fail(Cause.BAD_APP, `${name} on ${site} has no direct inbox; set Direct.Enable in its file`);
  return into(inboxQueue("direct", name));
}

function routeOnward(message: Message, site: string, directory: Directory): Routing {
  const fromHere = message.source?.site === directory.site;
  switch (directory.tier) {
    case "vessel":
      return fromHere
        ? into(linkQueue("central"))
        : fail(Cause.BAD_SITE, `${directory.site} passes nothing on to ${quote(site)}`);
    case "central":
      if (directory.lower.has(site) || site === directory.upper) return into(linkQueue(site));
      return site === "cloud"
        ? fail(Cause.BAD_SITE, "this Central is not linked to a cloud; start it with --upstream and --tenant")
        : fail(Cause.BAD_SITE, `Central does not know ${quote(site)}; add its file to config/drex-central/vessels/`);
    case "cloud":
      if (fromHere) return into(linkQueue(peerKey({ site: "central", tenant: message.tenant })));
      return fail(Cause.BAD_SITE, `the cloud passes nothing on to ${quote(site)}`);
  }
}

function routeBroadcast(message: Message, broadcast: Broadcast, directory: Directory): Routing {
  const { tier, site, upper } = directory;
  const from = message.source?.site;
  const allVessels = broadcast.vessel === Area.WIDE;
  const here =
    tier === "vessel" ? allVessels || (from === site && reaches(broadcast.vessel)) : reaches(broadcast[tier]);
  const queues = [...(here ? directory.subscribers.match(broadcast.topic) : [])]
    .filter((adapter) => directory.serves(adapter, message.tenant))
    .map((adapter) => inboxQueue("broadcast", adapter.name));
  if (tier === "vessel" && from === site && (allVessels || reaches(broadcast.central) || reaches(broadcast.cloud))) {
    queues.push(linkQueue("central"));
  }
  if (tier === "central" && upper !== undefined && from !== upper && reaches(broadcast.cloud))
    queues.push(linkQueue(upper));
  if (tier === "central" && allVessels) {
    for (const vessel of directory.lower.keys()) if (vessel !== from) queues.push(linkQueue(vessel));
  }
  if (tier === "cloud" && from === site && (allVessels || reaches(broadcast.central))) {
    queues.push(linkQueue(peerKey({ site: "central", tenant: message.tenant })));
  }
  if (queues.length > 0) return { kind: "queues", queues };
  return { kind: "drop", detail: `no adapter in reach subscribes to ${quote(broadcast.topic)}` };
}
