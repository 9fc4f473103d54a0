import type { MessageInitShape } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import type {
  GetLinkHistoryRequest,
  GetLinkHistoryResponseSchema,
  ListAirtimeRequest,
  ListAirtimeResponseSchema,
  UpdateLinkRequest,
  UpdateLinkResponseSchema,
} from "../../../gen/fairlead/v1/router_pb.ts";
import type { AirtimeSchema } from "../../../gen/fairlead/v1/status_pb.ts";
import { checkSite, type Peer, peerKey, peerOf } from "../../../lib/address.ts";
import { FairleadError, invalid, quote } from "../../../lib/errors.ts";
import { type Caller, seesTenant } from "../../../lib/security/caller.ts";
import type { Security } from "../../../lib/security/security.ts";
import type { AirtimeQuery, AirtimeRow } from "../link/airtime.ts";
import { sumAirtime } from "../link/airtime-sums.ts";
import type { Link, LinkLimits } from "../link/link.ts";
import type { Router } from "../router.ts";
import { linkStatus, whole } from "./status.ts";

export async function updateLink(
  router: Router,
  security: Security,
  request: UpdateLinkRequest,
  caller: Caller,
): Promise<MessageInitShape<typeof UpdateLinkResponseSchema>> {
  const link = linkFor(router, request, caller);
  const changes: Partial<LinkLimits> = {};
  if (request.paused !== undefined) changes.paused = request.paused;
  if (request.rateCapBytesPerSecond !== undefined)
    changes.rateCap = bytes(request.rateCapBytesPerSecond, "rate_cap_bytes_per_second");
  if (request.dailyBudgetBytes !== undefined)
    changes.dailyBudget = bytes(request.dailyBudgetBytes, "daily_budget_bytes");
  await link.override({ ...(request.reset ? {} : link.overrides), ...changes });
  security.audit("link.update", caller, { link: link.key, reset: request.reset || undefined, ...changes });
  return { link: linkStatus(router, link) };
}

export function linkHistory(
  router: Router,
  request: GetLinkHistoryRequest,
  caller: Caller,
): MessageInitShape<typeof GetLinkHistoryResponseSchema> {
  const samples = linkFor(router, request, caller).history.samples();
  const wallOffsetMs = router.clock.wall() - router.clock.now();
  return {
    samples: samples.map((sample, index) => {
      const before = samples[index - 1] ?? sample;
      const seconds = Math.max(1, sample.atMs - before.atMs) / 1000;
      return {
        at: timestampFromMs(Math.round(sample.atMs + wallOffsetMs)),
        up: sample.up,
        waiting: whole(sample.waiting),
        remoteWaiting: whole(Math.min(sample.remoteWaiting, Number.MAX_SAFE_INTEGER)),
        sentBytesPerSecond: (sample.sentBytes - before.sentBytes) / seconds,
        receivedBytesPerSecond: (sample.receivedBytes - before.receivedBytes) / seconds,
      };
    }),
  };
}

export async function listAirtime(
  { links, store }: Router,
  request: ListAirtimeRequest,
  caller: Caller,
): Promise<MessageInitShape<typeof ListAirtimeResponseSchema>> {
  const { fromDay, toDay, site, pageSize, pageToken } = request;
  for (const [field, day] of Object.entries({ from_day: fromDay, to_day: toDay })) {
    if (day !== "" && !/^\d{4}-\d\d-\d\d$/.test(day))
      throw invalid(field, `${quote(day)} is not a day; write YYYY-MM-DD`);
  }
  const link = peerKey({ site: site && checkSite(site, "site"), tenant: tenantFor(request, caller) });
  const count = Math.min(pageSize || 1000, 10_000);
  const after = readPageToken(pageToken);
  await links.save().catch(() => {});
  if (request.summed) {
    const by = await sumAirtime(store.db, { fromDay, toDay, link });
    const sums = { byLink: by.link.map(airtimeOf), byAdapter: by.adapter.map(airtimeOf), byDay: by.day.map(airtimeOf) };
    return { sums };
  }
  const found = links.airtime.list({ fromDay, toDay, link, after, count: count + 1 });
  const last = found.length > count ? found[count - 1] : undefined;
  return {
    rows: found.slice(0, count).map(airtimeOf),
    nextPageToken: last && Buffer.from(JSON.stringify([last.day, last.link, last.adapter])).toString("base64url"),
  };
}

function airtimeOf({ day, link, adapter, messages, wire, raw }: AirtimeRow): MessageInitShape<typeof AirtimeSchema> {
  return { day, ...peerOf(link), adapter, messages: whole(messages), wireBytes: whole(wire), rawBytes: whole(raw) };
}

function readPageToken(token: string): AirtimeQuery["after"] {
  if (token === "") return undefined;
  try {
    const [day, link, adapter] = JSON.parse(Buffer.from(token, "base64url").toString());
    if ([day, link, adapter].every((part) => typeof part === "string")) return { day, link, adapter };
  } catch {
    // Refused below.
  }
  throw invalid("page_token", "it is not one that this list gave; start again without it");
}

function tenantFor({ tenant }: Peer, caller: Caller): string {
  if (tenant === "" || seesTenant(caller, tenant)) return tenant || caller.tenant;
  const problem = `tenant: this token is confined to ${quote(caller.tenant)}`;
  throw new FairleadError("PERMISSION_DENIED", problem, { field: "tenant", reason: "WRONG_TENANT" });
}

function linkFor({ links, directory }: Router, request: Peer, caller: Caller): Link {
  const tenant = tenantFor(request, caller);
  if (directory.tier === "cloud" && tenant === "")
    throw invalid("tenant", "missing; at the cloud a link is named by its tenant");
  const key = peerKey({ site: tenant === "" ? checkSite(request.site, "site") : request.site, tenant });
  const link = links.get(key);
  if (link !== undefined) return link;
  const problem = `site: ${directory.site} has no link to ${quote(key)}; \`fairlead status\` lists its links`;
  throw new FairleadError("NOT_FOUND", problem, { field: "site", reason: "NO_LINK" });
}

function bytes(value: bigint, field: string): number {
  if (value <= Number.MAX_SAFE_INTEGER) return Number(value);
  throw invalid(field, `${value} is over the limit of ${Number.MAX_SAFE_INTEGER}; give 0 for no limit`);
}
