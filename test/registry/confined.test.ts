import { join } from "node:path";
import { create } from "@bufbuild/protobuf";
import { beforeAll, expect, it } from "vitest";
import { FailureSchema } from "../../gen/fairlead/v1/failure_pb.ts";
import { silentLog } from "../../lib/log.ts";
import { DAY_MS, GIB } from "../../lib/units.ts";
import { addedEvents } from "../../services/feedback/events.ts";
import { Ledger } from "../../services/feedback/ledger.ts";
import type { Site } from "../support/index.ts";
import { createToken, prepareSecure } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

const DENIED = { code: "PERMISSION_DENIED" };
const ABSENT = { code: "NOT_FOUND" };
const mesh = useMesh();
const acme = { token: "" };
let cloud: Site;

beforeAll(async () => {
  const serving = (Name, ...Tenants) => ({ Name, Tenants, Misspelt: true });
  cloud = await prepareSecure(mesh, "cloud", {
    processes: ["registry", "feedback"],
    settings: { auth: true },
    tenants: ["acme", "rival"],
    adapters: [
      serving("all", "*"),
      serving("both", "acme", "rival"),
      serving("own", "acme"),
      serving("theirs", "rival"),
    ],
  });
  acme.token = createToken(cloud, "admin", "acme-ops", "acme");
  const ledger = new Ledger(join(cloud.root, "data"), { ledgerRetention: DAY_MS, ledgerQuota: GIB }, silentLog);
  const failureOf = (tenant) => create(FailureSchema, { id: `of-${tenant}`, message: { tenant, messageId: "same" } });
  ledger.apply(["acme", "rival", ""].map(failureOf).flatMap(addedEvents));
  ledger.close();
  await cloud.start();
});

it("shows a tenant's operator its own registrations, and no other tenant's id", async () => {
  const { listAdapters, getAdapter, listTenants, getTenant, listProblems } = cloud.registry.call;
  expect((await listAdapters({}, acme)).adapters.map(({ config }) => `${config.name}: ${config.tenants}`)).toEqual([
    "all: acme",
    "both: acme",
    "own: acme",
  ]);
  expect((await listTenants({}, acme)).tenants.map(({ config }) => config.id)).toEqual(["acme"]);
  expect((await listProblems({}, acme)).problems.map(({ file }) => file.split("/").at(-1))).toEqual(["own.json"]);
  await expect(getAdapter({ name: "theirs" }, acme)).rejects.toMatchObject(ABSENT);
  await expect(getTenant({ id: "rival" }, acme)).rejects.toMatchObject(ABSENT);
});

it("lets it change only adapters that serve its tenant alone", async () => {
  const { putAdapter, deleteAdapter, listAdapters } = cloud.registry.call;
  const put = (name, ...tenants) => putAdapter({ config: { name, tenants } }, acme);
  const before = await listAdapters({});
  for (const attempt of [["theirs", "acme"], ["both", "acme"], ["own", "*"], ["own", "acme", "rival"], ["new"]]) {
    await expect(put(...attempt)).rejects.toMatchObject(DENIED);
  }
  await expect(deleteAdapter({ name: "both" }, acme)).rejects.toMatchObject(DENIED);
  await expect(deleteAdapter({ name: "theirs" }, acme)).rejects.toMatchObject(ABSENT);
  expect((await put("acme:new", "acme")).created).toBe(true);
  await deleteAdapter({ name: "acme:new" }, acme);
  expect(await listAdapters({})).toEqual(before);
});

it("lets it list, count, read, replay and purge no other tenant's failures", async () => {
  const { listFailures, countFailures, getFailure, replayFailures, purgeFailures } = cloud.feedback.call;
  const ids = async (filter, as) => (await listFailures({ filter }, as)).entries.map(({ failure }) => failure.id);
  for (const filter of [{}, { message: "same" }, { ids: ["of-acme", "of-rival", "of-"] }]) {
    expect([await ids(filter, acme), (await countFailures({ filter }, acme)).total]).toEqual([["of-acme"], 1n]);
  }
  await expect(ids({ tenant: "rival" }, acme)).rejects.toMatchObject(DENIED);
  await expect(getFailure({ id: "of-rival" }, acme)).rejects.toMatchObject(ABSENT);
  expect(await replayFailures({ filter: { ids: ["of-rival"] } }, acme)).toMatchObject({ replayed: 0, refusals: [] });
  expect((await purgeFailures({ all: true }, acme)).purged).toBe(1);
  expect(await ids({})).toEqual(["of-", "of-rival"]);
});
