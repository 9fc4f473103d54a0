import { readFileSync } from "node:fs";
import { Code, createClient } from "@connectrpc/connect";
import { createConnectTransport, createGrpcTransport, createGrpcWebTransport } from "@connectrpc/connect-node";
import { beforeAll, describe, expect, it } from "vitest";
import { FeedbackService } from "../../gen/fairlead/v1/feedback_pb.ts";
import { ProcessService } from "../../gen/fairlead/v1/process_pb.ts";
import { RegistryService } from "../../gen/fairlead/v1/registry_pb.ts";
import { Outcome, RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { BadRequestSchema } from "../../gen/google/rpc/status_pb.ts";
import { pathOf } from "../../lib/grpc/codec.ts";
import { layoutOf } from "../../lib/security/layout.ts";
import { direct, drain, type Site, send, textOf, until } from "../support/index.ts";
import { caOf, certify, createToken, revokeToken, secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";
import { Api, ask, open, WITH_GATEWAY } from "./api.ts";

const mesh = useMesh();
const adapters = ["office", "reports"];
let plain: Site;
let secure: Site;
let api: Api;
let ca: Buffer;
let secureUrl: string;
const tokens = {};

beforeAll(async () => {
  [plain, secure] = await Promise.all([
    mesh.site("central", { processes: WITH_GATEWAY, adapters }),
    secureSite(mesh, "central", { processes: WITH_GATEWAY, adapters, settings: { auth: true } }),
  ]);
  await secure.knows(...adapters);
  for (const role of ["adapter", "read-only", "admin"]) tokens[role] = createToken(secure, role, "office");
  ca = readFileSync(caOf(secure));
  secureUrl = `https://${secure.address("gateway")}`;
  api = await Api.at(secureUrl, { ca });
});

describe.each([
  [
    "Connect with JSON over HTTP/1.1",
    createConnectTransport,
    { httpVersion: "1.1", useBinaryFormat: false, useHttpGet: true },
  ],
  ["Connect over HTTP/2", createConnectTransport, { httpVersion: "2" }],
  ["gRPC-Web", createGrpcWebTransport, { httpVersion: "1.1" }],
  ["gRPC", createGrpcTransport, {}],
])("%s", (_name, createTransport, options) => {
  const client = (service) => createClient(service, createTransport({ baseUrl: plain.url("gateway"), ...options }));

  it("publishes, receives and settles", async () => {
    const router = client(RouterService);
    const { id } = await router.publish({ message: direct("office", "central/reports", "hello") });
    const hangUp = new AbortController();
    for await (const { consumerId, deliveries } of router.receive({ adapter: "reports" }, { signal: hangUp.signal })) {
      if (deliveries.length === 0) continue;
      expect([deliveries[0].message.id, textOf(deliveries[0].message)]).toEqual([id, "hello"]);
      await router.settle({ consumerId, settlements: [{ tags: [deliveries[0].tag], outcome: Outcome.ACK }] });
      break;
    }
    hangUp.abort();
    const inbox = async () => (await router.getStatus({})).status.adapters[1].inboxes[0];
    await expect.poll(inbox).toMatchObject({ depth: 0n, consumers: 0 });
  });

  it("carries an error's code and details", async () => {
    const error = await client(RegistryService)
      .putAdapter({ config: { name: "No" } })
      .catch((caught) => caught);
    expect(error.code).toBe(Code.InvalidArgument);
    expect(error.findDetails(BadRequestSchema)[0].fieldViolations[0].field).toBe("config.name");
  });
});

describe("the RPCs", () => {
  const client = (service) =>
    createClient(service, createConnectTransport({ baseUrl: plain.url("gateway"), httpVersion: "2" }));

  it("are all served, but for those between the site's own processes", async () => {
    const methods = [RouterService, RegistryService, FeedbackService, ProcessService].flatMap(({ methods }) => methods);
    const missing = [];
    for (const method of methods) {
      if ((await ask(plain.url("gateway"), "PUT", pathOf(method))).status === 404) missing.push(method.name);
    }
    expect(missing).toEqual(["TakeFailures", "SettleFailures", "Resubmit"]);
  });

  it("include a stream of publishes", async () => {
    async function* batches() {
      for (const text of ["1", "2"]) yield { messages: [direct("office", "central/office", text)] };
    }
    const ids = [];
    for await (const { results } of client(RouterService).publishStream(batches())) ids.push(results[0].id);
    expect((await drain(plain, "office")).map(({ id }) => id)).toEqual([ids[0], ids[1]]);
  });

  it("reach the process that a header names", async () => {
    const headers = { "fairlead-process": "feedback" };
    expect((await client(ProcessService).getProcess({}, { headers })).pid).toBe(plain.pid("feedback"));
  });

  it("open no breaker when callers' own deadlines pass", async () => {
    const router = client(RouterService);
    for (let count = 0; count < 4; count++) {
      const late = router.fetch({ adapter: "reports", waitMs: 10_000 }, { timeoutMs: 50 });
      await expect(late).rejects.toMatchObject({ code: Code.DeadlineExceeded });
    }
    expect((await router.fetch({ adapter: "reports" })).deliveries).toEqual([]);
  });
});

describe("a site that asks for tokens", () => {
  const message = { source: { adapter: "office" }, target: { site: "central", adapter: "reports" } };

  it("refuses every route and RPC without one, but for the probes, the documents and the console", async () => {
    const served = [];
    for (const [template, operations] of Object.entries(api.document.paths)) {
      for (const method of Object.keys(operations)) {
        const answer = await api.call(`${method.toUpperCase()} ${template.replace(/\{\w+\}/g, "direct")}`);
        if (answer.status === 401) expect(answer.headers["www-authenticate"]).toMatch(/^Bearer/);
        else served.push(template);
      }
    }
    expect(served).toEqual(["/healthz", "/readyz", "/openapi.json", "/asyncapi.json"]);
    expect((await ask(secureUrl, "GET", "/", { ca })).status).toBe(200);
    const status = pathOf(RouterService.method.getStatus);
    expect((await ask(secureUrl, "POST", status, { ca, body: {} })).json.code).toBe("unauthenticated");
    // With no body to read, only the Router stands in the way: it must not see the Gateway's own token.
    expect((await ask(secureUrl, "GET", `${status}?encoding=json&message={}`, { ca })).status).toBe(401);
  });

  it.each([
    ["POST /v1/messages", message, [202, 403, 202]],
    ["POST /v1/messages", { ...message, source: { adapter: "reports" } }, [403, 403, 202]],
    ["POST /v1/inboxes/office/direct/fetch", {}, [200, 403, 200]],
    ["POST /v1/inboxes/reports/feedback/fetch", {}, [403, 403, 200]],
    ["GET /v1/links", undefined, [403, 200, 200]],
    ["GET /v1/failures", undefined, [403, 200, 200]],
    ["GET /metrics", undefined, [403, 200, 200]],
    ["PUT /v1/adapters/new", {}, [403, 403, 201]],
  ])("judges %s %j by the caller's role", async (line, body, expected) => {
    const statuses = [];
    for (const token of Object.values(tokens)) statuses.push((await api.call(line, body, {}, token)).status);
    expect(statuses).toEqual(expected);
  });

  it("serves HTTP/2 over TLS", async () => {
    const transport = createConnectTransport({ baseUrl: secureUrl, httpVersion: "2", nodeOptions: { ca } });
    const headers = { authorization: `Bearer ${tokens["read-only"]}` };
    expect((await createClient(ProcessService, transport).getCaller({}, { headers })).role).toBe("read-only");
  });

  it("takes a renewed certificate under an open stream, and ends the stream when its token is revoked", async () => {
    const { events } = await api.events("/v1/inboxes/office/direct/events", tokens.adapter);
    const serial = await certify(secure, "central", layoutOf(secure.root).tls);
    await until(async () => {
      const response = await open(secureUrl, "GET", "/healthz", { ca });
      const { serialNumber } = response.socket.getPeerCertificate();
      response.resume();
      return BigInt(`0x${serialNumber}`) === BigInt(`0x${serial}`);
    });
    await send(secure, "reports", "central/office", "still here");
    expect((await until(() => events[1])).data.message.text).toBe("still here");
    revokeToken(secure, tokens.adapter);
    expect((await until(() => events[2])).data).toMatchObject({ status: 401, reason: "BAD_TOKEN" });
  });
});
