import { create } from "@bufbuild/protobuf";
import { describe, expect, it } from "vitest";
import { FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { Area, Cause, MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { RegistrationsSchema } from "../../gen/fairlead/v1/registry_pb.ts";
import { parseAddress, peerOf, tierOf } from "../address.ts";
import { readSettings } from "../settings.ts";
import { rankCandidates } from "./capabilities.ts";
import { Directory } from "./directory.ts";
import { causeName, noticeFor } from "./notice.ts";
import { linkOf, placeOf, queueOf } from "./queue.ts";
import { route } from "./route.ts";
import { stampPublished } from "./stamp.ts";

const IDLE = () => ({ consumers: 0, depth: 0 });
const directory = (site, tenant, fields) => new Directory(site, tenant, create(RegistrationsSchema, fields));
const inboxes = { direct: { enable: true, enableFeedback: true }, broadcast: { enable: true, topics: ["t", "#"] } };

/** A cloud and two tenants, each with a Central and two vessels under the same names. Keys are `<tenant> <site>`. */
const SITES = new Map();
SITES.set(
  " cloud",
  directory("cloud", "", {
    tenants: [{ id: "a" }, { id: "b" }],
    adapters: [
      { name: "app", ...inboxes, tenants: ["*"] },
      { name: "for-b", ...inboxes, tenants: ["b"] },
    ],
  }),
);
for (const tenant of ["a", "b"]) {
  const adapters = [{ name: "app", ...inboxes }, { name: "mute" }];
  SITES.set(`${tenant} central`, directory("central", tenant, { adapters, vessels: [{ imo: "1" }, { imo: "2" }] }));
  for (const site of ["vessel:1", "vessel:2"]) SITES.set(`${tenant} ${site}`, directory(site, "", { adapters }));
}
const OF_A = [" cloud", "a central", "a vessel:1", "a vessel:2"];
const siteOf = (key) => key.split(" ")[1];

/** Routes a message hop by hop from a site of tenant `a`, and lists where each copy ends. */
function travel(from, fields, fleet = "a") {
  const hop = (key) => {
    const tenant = key === " cloud" ? fleet : "";
    const message = create(MessageSchema, { source: { site: siteOf(from), adapter: "app" }, ...fields, tenant });
    const routing = route(message, SITES.get(key), IDLE);
    if (routing.kind !== "queues") return routing.kind === "fail" ? [`${key} ${Cause[routing.cause]}`] : [];
    return routing.queues.flatMap((queue) => {
      if (linkOf(queue) === undefined) return `${key} ${queue}`;
      const peer = peerOf(linkOf(queue));
      return hop(peer.site === "cloud" ? " cloud" : `${peer.tenant || key.split(" ")[0]} ${peer.site}`);
    });
  };
  return hop(from).sort();
}

describe.each(OF_A)("from %s", (from) => {
  it("a broadcast puts one copy in each inbox in reach and no other, for every mix of areas", () => {
    const areas = [Area.UNSPECIFIED, Area.NONE, Area.LOCAL, Area.WIDE];
    for (const reach of areas.flatMap((vessel) =>
      areas.flatMap((central) => areas.map((cloud) => ({ vessel, central, cloud }))),
    )) {
      const inReach = OF_A.filter((key) => {
        const tier = tierOf(siteOf(key));
        return reach[tier] === Area.WIDE || (reach[tier] === Area.LOCAL && (tier !== "vessel" || key === from));
      });
      expect(travel(from, { broadcast: { topic: "t", ...reach } })).toEqual(
        inReach.map((key) => `${key} broadcast/app`),
      );
    }
  });

  it("a direct message and a notice each reach one inbox on any site of the fleet", () => {
    for (const to of OF_A) {
      const target = { site: siteOf(to), adapter: "app" };
      expect(travel(from, { target })).toEqual([`${to} direct/app`]);
      expect(travel(from, { target, notice: {} })).toEqual([`${to} feedback/app`]);
    }
  });

  it.each([
    ["vessel:2/nobody", "a vessel:2 BAD_APP"],
    ["central/mute", "a central BAD_APP"],
    ["vessel:9/app", "a central BAD_SITE"],
    ["cloud/for-b", " cloud BAD_TENANT"],
  ])("%s is judged by the site that knows", (to, end) => {
    expect(travel(from, { target: parseAddress(to, "to") })).toEqual([end]);
  });
});

it("fails a cloud message for a tenant that is unnamed, unknown or not served", () => {
  const target = { site: "central", adapter: "app" };
  for (const fleet of ["", "c"]) expect(travel(" cloud", { target }, fleet)).toEqual([" cloud BAD_TENANT"]);
  expect(travel(" cloud", { target, source: { site: "cloud", adapter: "for-b" } })).toEqual([" cloud BAD_TENANT"]);
});

it("drops a notice for an adapter without a feedback inbox, so that it causes no other", () => {
  expect(travel("a central", { target: { site: "vessel:1", adapter: "mute" }, notice: {} })).toEqual([]);
});

it("ranks capable adapters by score, a live consumer, specialisation, depth and name", () => {
  const able = {
    z: "ocr fast x y",
    live: "ocr x y",
    special: "ocr",
    c: "ocr x",
    d: "ocr x",
    busy: "ocr x",
    no: "fast",
  };
  const adapters = Object.entries(able).map(([name, list]) => ({ name, ...inboxes, capabilities: list.split(" ") }));
  const load = (queue) => ({ consumers: Number(queue === "direct/live"), depth: Number(queue === "direct/busy") });
  const site = directory("central", "", { adapters: adapters.reverse() });
  const ranked = rankCandidates({ required: ["ocr"], optional: ["fast"] }, "", site, load);
  expect(ranked.map(({ adapter }) => adapter)).toEqual(Object.keys(able));
  expect([ranked[0].score, ranked[1].score, ranked.at(-1).missing]).toEqual([1, 0.7, ["ocr"]]);
});

it("owes a notice only for a direct message that asked, and leaves the body out", () => {
  const source = { site: "vessel:1", adapter: "app" };
  const asked = { id: "x-1", source, requestFeedback: true, correlationId: "c", body: Buffer.from("secret") };
  const owed = (fields) =>
    noticeFor(create(FailureSchema, { cause: Cause.EXPIRED, site: "central", message: { ...asked, ...fields } }));
  expect(owed({})).toMatchObject({
    target: source,
    correlationId: "c",
    body: { length: 0 },
    requestFeedback: false,
    notice: { cause: Cause.EXPIRED, site: "central", originalId: "x-1" },
  });
  for (const fields of [{ requestFeedback: false }, { broadcast: {} }, { notice: {} }, { source: undefined }]) {
    expect(owed(fields)).toBeUndefined();
  }
  expect([Cause.BAD_APP, 0, 99].map(causeName)).toEqual(["BAD_APP", "UNKNOWN", "UNKNOWN"]);
});

it("overwrites what only Fairlead may say about a published message", () => {
  const source = { site: "cloud", adapter: "other" };
  const claimed = create(MessageSchema, { source, target: source, tenant: "b", notice: {}, possibleRepeat: true });
  const limits = readSettings({ root: ".", site: "vessel:1" });
  expect(stampPublished(claimed, "mute", SITES.get("a vessel:1"), limits)).toMatchObject({
    source: { site: "vessel:1", adapter: "mute" },
    tenant: "",
    notice: undefined,
    possibleRepeat: false,
  });
});

it.each(["direct/a", "broadcast/ns:app", "feedback/a", "link/vessel:a/b", "link/tenant:t", "link/cloud"])(
  "finds the queue %s again from its place",
  (queue) => {
    expect(queueOf(placeOf(queue))).toBe(queue);
  },
);
