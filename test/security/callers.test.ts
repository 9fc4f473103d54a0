import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { Outcome, RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { Upstream } from "../../lib/grpc/client.ts";
import { CredentialsFolder } from "../../lib/security/credentials.ts";
import { direct, send, until } from "../support/index.ts";
import { accessWith, certify, createToken, revokeToken, secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

/** These are UNAUTHENTICATED wherever a token is needed. */
const STRANGERS = ["none", "wrong authority", "wrong process", "wrong secret", "expired", "revoked"];
/** A row gives each of these a letter. The requests are about the adapter `app` and the tenant `acme`. */
const KNOWN = ["adapter", "another adapter", "tenant's reader", "another tenant", "read-only", "admin", "process"];

const message = direct("app", "cloud/sink", "hello", { tenant: "acme" });
const link = { site: "central", tenant: "acme" };
const filter = { tenant: "acme" };
const held = { consumerId: "", failureId: "" };

/**
 * y: let through. -: PERMISSION_DENIED. 0: let through or not, but shown nothing of `acme`, and nothing changes.
 * A request that is a function is made when the test runs.
 */
const TABLE = {
  "fairlead.v1.RouterService": {
    Publish: ["y----y-", { message }],
    PublishBatch: ["y----y-", { messages: [message] }],
    PublishStream: ["y----y-", { messages: [message] }],
    Receive: ["y----y-", { adapter: "app" }],
    Fetch: ["y----y-", { adapter: "app" }],
    Settle: ["y----y-", () => ({ consumerId: held.consumerId, settlements: [{ tags: [1], outcome: Outcome.EXTEND }] })],
    Explain: ["----yyy", { message }],
    GetStatus: ["--y0yyy", {}],
    FindMessages: ["--y0yyy", { id: "waiting" }],
    UpdateLink: ["---0-y-", { ...link, paused: false }],
    GetLinkHistory: ["--y0yyy", link],
    ListAirtime: ["--y0yyy", link],
    TakeFailures: ["------y", {}],
    SettleFailures: ["------y", {}],
    Resubmit: ["------y", {}],
  },
  "fairlead.v1.RegistryService": {
    WatchRegistrations: ["----yyy", {}],
    ListProblems: ["--y0yyy", {}],
    ListAdapters: ["--y0yyy", {}],
    GetAdapter: ["--y0yyy", { name: "app" }],
    PutAdapter: ["-----y-", { config: { name: "spare", tenants: ["acme"] } }],
    DeleteAdapter: ["---0-y-", { name: "spare" }],
    ListVessels: ["--y0yyy", {}],
    GetVessel: ["--y0yyy", { imo: "1" }],
    PutVessel: ["-----y-", { config: { imo: "1" } }],
    DeleteVessel: ["-----y-", { imo: "1" }],
    ListTenants: ["--y0yyy", {}],
    GetTenant: ["--y0yyy", { id: "acme" }],
    PutTenant: ["-----y-", { config: { id: "spare" } }],
    DeleteTenant: ["-----y-", { id: "spare" }],
  },
  "fairlead.v1.FeedbackService": {
    ListFailures: ["--y0yyy", { filter }],
    GetFailure: ["--y0yyy", () => ({ id: held.failureId })],
    CountFailures: ["--y0yyy", { filter }],
    ReplayFailures: ["---0-y-", () => ({ filter: { ids: [held.failureId] } })],
    PurgeFailures: ["---0-y-", { filter: { ...filter, includeReplayed: true } }],
  },
  "fairlead.v1.ProcessService": {
    GetProcess: ["----yyy", {}],
    GetCaller: ["yyyyyyy", {}],
    Backup: ["-----y-", { name: "copy" }],
  },
  "grpc.health.v1.Health": { Check: ["anyone", {}], Watch: ["yyyyyyy", {}] },
  "grpc.reflection.v1.ServerReflection": { ServerReflectionInfo: ["yyyyyyy", {}] },
  "grpc.reflection.v1alpha.ServerReflection": { ServerReflectionInfo: ["yyyyyyy", {}] },
  // Its callers show certificates, not tokens: link-tls.test.ts has their table.
  "fairlead.v1.SyncService": { Sync: ["sites"] },
};

const modules = Object.values(import.meta.glob("../../gen/**/*_pb.ts", { eager: true }));
const METHODS = modules.flatMap(Object.values).flatMap((each) => (each.kind === "service" ? each.methods : []));
const rowOf = ({ parent, name }) => TABLE[parent.typeName]?.[name];

const mesh = useMesh();
let cloud: Awaited<ReturnType<typeof secureSite>>;
let tokens: Record<string, string>;

beforeAll(async () => {
  const adapters = ["app", "sink", "other"].map((Name) => ({ Name, Tenants: ["acme"] }));
  const processes = ["registry", "router", "feedback", "gateway"] as const;
  const settings = { auth: true, logLevel: "debug" };
  cloud = await secureSite(mesh, "cloud", { adapters, tenants: ["acme", "beta"], settings, processes: [...processes] });
  const elsewhere = { root: join(mesh.folder, "elsewhere") };
  await certify(elsewhere, "cloud", join(elsewhere.root, "tls"));
  const processToken = ({ root }) => new CredentialsFolder(join(root, "tls"), "cloud").require("the test").processToken;
  tokens = {
    none: "",
    "wrong authority": createToken(elsewhere, "admin", "root"),
    "wrong process": processToken(elsewhere),
    "wrong secret": createToken(cloud, "admin", "root").replace(/.{8}$/, "00000000"),
    expired: createToken(cloud, "admin", "root", "", new Date(Date.now() - 1000)),
    revoked: createToken(cloud, "admin", "root"),
    adapter: createToken(cloud, "adapter", "app"),
    "another adapter": createToken(cloud, "adapter", "other"),
    "tenant's reader": createToken(cloud, "read-only", "ann", "acme"),
    "another tenant": createToken(cloud, "admin", "bob", "beta"),
    "read-only": createToken(cloud, "read-only", "watch"),
    admin: createToken(cloud, "admin", "root"),
    process: processToken(cloud),
  };
  await cloud.knows(...adapters);
  const asRevoked = () =>
    Promise.all(
      [cloud.router, cloud.registry, cloud.feedback].map((upstream) =>
        upstream
          .stubs(ProcessService)
          .getCaller({}, { token: tokens.revoked })
          .then(
            ({ role }) => role,
            ({ code }) => code,
          ),
      ),
    );
  expect(await asRevoked()).toEqual(["admin", "admin", "admin"]);
  revokeToken(cloud, tokens.revoked);
  await until(async () => (await asRevoked()).every((code) => code === "UNAUTHENTICATED"));
  await send(cloud, "app", "central/x", "for acme", { tenant: "acme", messageId: "waiting" });
  await send(cloud, "app", "cloud/nobody", "a private body", { tenant: "acme" });
  await send(cloud, "app", "cloud/app", "leased", { tenant: "acme" });
  held.consumerId = (await cloud.router.call.fetch({ adapter: "app", leaseMs: 900_000 })).consumerId;
  held.failureId = await until(async () => (await cloud.feedback.call.listFailures({})).entries[0]?.failure.id);
});

function upstreamFor(service) {
  return service === RegistryService ? cloud.registry : service === FeedbackService ? cloud.feedback : cloud.router;
}

/** The first response, or the error. A refusal inside a batch's answer counts as the error. */
async function attempt(upstream, method, token) {
  const given = rowOf(method)[1];
  const request = typeof given === "function" ? given() : given;
  const stub = upstream.stubs(method.parent)[method.localName];
  const requests = async function* () {
    yield request;
  };
  try {
    const answer = stub(method.methodKind === "bidi_streaming" ? requests() : request, { token });
    for await (const response of method.methodKind === "unary" ? [answer] : answer) {
      return response.results?.[0]?.refusal?.code === 7 ? { code: "PERMISSION_DENIED" } : { response };
    }
  } catch (error) {
    return { code: error.code };
  }
}

function verdict({ code, response }, letter) {
  if (code === "UNAUTHENTICATED") return "?";
  if (["INTERNAL", "UNAVAILABLE", "DEADLINE_EXCEEDED", "UNIMPLEMENTED"].includes(code)) return code;
  if (letter !== "0") return code === "PERMISSION_DENIED" ? "-" : "y";
  const shown = JSON.stringify(response ?? {}, (_key, value) => (typeof value === "bigint" ? Number(value) : value));
  return /acme|"(total|replayed|purged)":[1-9]/.test(shown) ? shown : "0";
}

it("has a row for every RPC, and no other", () => {
  const rows = Object.entries(TABLE).flatMap(([service, own]) => Object.keys(own).map((name) => `${service}/${name}`));
  expect(rows.sort()).toEqual(METHODS.map(({ parent, name }) => `${parent.typeName}/${name}`).sort());
});

describe.each(["directly", "through the Gateway"])("called %s", (way) => {
  const offered = (method) =>
    way === "directly" || (method.parent.typeName.startsWith("fairlead.") && rowOf(method)?.[0] !== "------y");
  const methods = METHODS.filter((method) => rowOf(method)?.[0] !== "sites" && offered(method));

  it.each(methods.map((method) => [`${method.parent.typeName}/${method.name}`, method]))(
    "%s",
    async (_name, method) => {
      let upstream = upstreamFor(method.parent);
      if (way !== "directly") {
        upstream = new Upstream(RouterService, "gateway", cloud.address("gateway"), accessWith(cloud, undefined));
        onTestFinished(() => upstream.close());
      }
      const [letters] = rowOf(method);
      const callers = [...STRANGERS, ...KNOWN];
      const row = letters === "anyone" ? "y".repeat(callers.length) : "?".repeat(STRANGERS.length) + letters;
      const got = {};
      for (const [index, caller] of callers.entries()) {
        got[caller] = verdict(await attempt(upstream, method, tokens[caller]), row[index]);
      }
      expect(got).toEqual(Object.fromEntries(callers.map((caller, index) => [caller, row[index]])));
    },
  );
});

it("lets no tenant's admin put words in a cloud adapter's mouth", async () => {
  const filter = { message: await send(cloud, "app", "cloud/nobody", "as sent", { tenant: "acme" }) };
  await until(async () => (await cloud.feedback.call.countFailures({ filter })).total);
  const token = createToken(cloud, "admin", "ann", "acme");
  const replay = (edits) => cloud.feedback.call.replayFailures({ filter, ...edits }, { token });
  expect(await replay({ target: { site: "cloud", adapter: "sink" } })).toMatchObject({ replayed: 0, refusals: [{}] });
  expect(await replay({})).toMatchObject({ replayed: 1 });
});

it("ends the open streams of a revoked token, and hands its messages to the next consumer", async () => {
  const token = createToken(cloud, "adapter", "other");
  const gateway = new Upstream(RouterService, "gateway", cloud.address("gateway"), accessWith(cloud, undefined));
  onTestFinished(() => gateway.close());
  let delivered = 0;
  const consume = async (upstream) => {
    for await (const { deliveries } of upstream.call.receive({ prefetch: 1 }, { token }))
      delivered += deliveries.length;
  };
  const ends = [cloud.router, gateway].map((upstream) => consume(upstream).catch(({ code }) => code));
  for (const body of ["one", "two"]) await send(cloud, "app", "cloud/other", body, { tenant: "acme" });
  await until(() => delivered === 2);
  revokeToken(cloud, token);
  expect(await Promise.all(ends)).toEqual(["UNAUTHENTICATED", "UNAUTHENTICATED"]);
  expect((await cloud.router.call.fetch({ adapter: "other", limit: 2, waitMs: 10_000 })).deliveries).not.toEqual([]);
});

it("audits changes and refusals, and writes no secret or body there or in a log", () => {
  const folder = join(cloud.root, "data/audit");
  const audit = Object.fromEntries(readdirSync(folder).map((file) => [file, readFileSync(join(folder, file), "utf8")]));
  for (const process of ["router", "registry", "feedback"]) {
    expect(audit[`${process}-changes.jsonl`]).toContain('"caller":{"role":"admin","name":"root"');
    expect(audit[`${process}-changes.jsonl`]).not.toContain('"read-only"');
    expect(audit[`${process}-refusals.jsonl`]).toMatch(/"reason":"BAD_TOKEN".*"peer":"127\.0\.0\.1/);
  }
  expect(audit["router-refusals.jsonl"]).toMatch(/this token is for the adapter \\"other\\"/);
  const written = JSON.stringify([audit, cloud.logs]);
  const secrets = Object.values(tokens).flatMap((token) => token.slice(-64, -8) || []);
  const body = Buffer.from("a private body");
  for (const secret of [...secrets, "PRIVATE KEY", body.toString(), body.toString("base64"), body.join()]) {
    expect(written).not.toContain(secret);
  }
});
