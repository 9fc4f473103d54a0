import { createRequire } from "node:module";
import { brotliDecompressSync, gunzipSync } from "node:zlib";
import { create } from "@bufbuild/protobuf";
import { Validator } from "@seriousme/openapi-schema-validator";
import { Ajv } from "ajv";
import addFormats from "ajv-formats";
import { beforeAll, describe, expect, it } from "vitest";
import { Area, Cause, MessageSchema, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { writeAmqp } from "../../lib/amqp/write.ts";
import type { Site } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { Api, ask } from "./api.ts";

// The Gateway alone: nothing here needs the other processes, and some of it needs them down.
const mesh = useMesh();
let site: Site;
let api: Api;
const get = (path, headers = {}) => ask(site.url("gateway"), "GET", path, { headers });

beforeAll(async () => {
  const settings = { allowHost: ["Fleet.example"], maxBody: "1MiB" };
  site = await mesh.site("central", { processes: ["gateway"], settings });
  api = await Api.at(site.url("gateway"));
});

describe("Host and Origin", () => {
  it.each(["localhost:1", "127.0.0.1", "[::1]:7404", "fleet.example", "FLEET.example.:443"])(
    "answers to %s",
    async (host) => {
      expect((await get("/healthz", { host })).status).toBe(200);
    },
  );

  it.each([
    "other.example",
    "fleet.example.other.example",
    "localhost.other.example",
    "a@localhost",
    "localhost:99999",
  ])("refuses the host %s", async (host) => {
    for (const path of ["/", "/healthz", "/fairlead.v1.RouterService/GetStatus"]) {
      expect((await get(path, { host })).json).toMatchObject({ status: 403, reason: "HOST_NOT_ALLOWED" });
    }
  });

  it.each([
    { origin: "http://other.example" },
    { origin: "http://127.0.0.1:1" },
    { origin: "null" },
    { "sec-fetch-site": "cross-site" },
    { "sec-fetch-site": "same-site", "sec-fetch-dest": "document" },
  ])("refuses a page that sends %o", async (headers) => {
    for (const line of [
      "POST /v1/messages",
      "GET /v1/inboxes/a/direct/events",
      "OPTIONS /v1/messages",
      "POST /fairlead.v1.RouterService/Publish",
    ]) {
      const answer = await ask(site.url("gateway"), ...line.split(" "), { headers });
      expect(answer.json).toMatchObject({ status: 403, reason: "ORIGIN_NOT_ALLOWED" });
      expect(answer.headers).not.toHaveProperty("access-control-allow-origin");
    }
  });

  it("lets in its own pages, and a link to the console", async () => {
    expect((await get("/healthz", { origin: site.url("gateway"), "sec-fetch-site": "same-origin" })).status).toBe(200);
    expect((await get("/healthz", { host: "fleet.example", origin: "https://fleet.example" })).status).toBe(200);
    expect((await get("/", { "sec-fetch-site": "cross-site", "sec-fetch-dest": "document" })).status).toBe(200);
  });

  it("does not start with an --allow-host that no request could match", async () => {
    const wrong = mesh.site("central", { processes: ["gateway"], settings: { allowHost: ["https://fleet.example"] } });
    await expect(wrong).rejects.toThrow(/--allow-host.*not a host name/);
  });
});

describe("the console's files", () => {
  it("come compressed, under a strict policy, and only when they have changed", async () => {
    const page = await get("/");
    expect(page.headers["content-security-policy"]).toMatch(/^default-src 'none'; script-src 'self';/);
    expect(page.headers).toMatchObject({ "cache-control": "no-cache", "x-content-type-options": "nosniff" });
    expect(brotliDecompressSync((await get("/", { "accept-encoding": "gzip, br" })).bytes)).toEqual(page.bytes);
    expect(gunzipSync((await get("/", { "accept-encoding": "gzip, br;q=0" })).bytes)).toEqual(page.bytes);
    expect(await get("/", { "if-none-match": page.headers.etag })).toMatchObject({ status: 304, text: "" });
    const script = await get(`/${/assets\/[\w-]+\.js/.exec(page.text)[0]}`);
    expect(script.headers["content-type"]).toMatch(/^text\/javascript/);
    expect(script.headers["cache-control"]).toContain("immutable");
  });

  it.each(["/assets/../../cli/main.js", "/assets/%2e%2e/index.html", "/index.html.br", "/assets/"])(
    "do not include %s",
    async (path) => {
      expect((await get(path)).status).toBe(404);
    },
  );
});

describe("the documents", () => {
  it("are valid OpenAPI 3.1, with every field described", async () => {
    const validator = new Validator();
    expect(await validator.validate((await api.call("GET /openapi.json")).json)).toEqual({ valid: true });
    expect(validator.version).toBe("3.1");
    for (const [name, { properties }] of Object.entries(api.document.components.schemas)) {
      for (const [key, { description }] of Object.entries(properties))
        expect(description, `${name}.${key}`).toMatch(/\w/);
    }
    const ids = Object.values(api.document.paths).flatMap((path) => Object.values(path).map((it) => it.operationId));
    expect(new Set(ids).size).toBe(ids.length);
  });

  it("can catch a response that departs from them", () => {
    for (const wrong of [{ id: "a" }, { id: 1, duplicate: false }, { id: "a", duplicate: false, more: 1 }]) {
      expect(() => api.check("/components/schemas/PublishResponse", wrong)).toThrow();
    }
  });

  it("are valid AsyncAPI 3.0, and describe the headers that the bridge writes", async () => {
    const { json } = await api.call("GET /asyncapi.json");
    const ajv = addFormats(new Ajv({ strict: false, logger: false }));
    const validate = ajv.compile(createRequire(import.meta.url)("@asyncapi/specs").schemasWithoutId["3.0.0"]);
    validate(json);
    expect(validate.errors ?? []).toEqual([]);
    expect(validate({ ...json, operations: { publish: { action: "shout" } } })).toBe(false);
    expect(json.channels.directInbox.address).toBe("q.cc.drex.inbox.direct.adapter.{adapter}");

    const source = { site: "vessel:1", adapter: "a" };
    const target = { site: "cloud", adapter: "b" };
    const examples = {
      direct: { target, seq: 1n, requestFeedback: true, priority: Priority.HIGH, capabilities: { required: ["x"] } },
      broadcast: { broadcast: { topic: "a.b", vessel: Area.WIDE }, replaceKey: "k", delayMs: 5n },
      notice: { target, notice: { cause: Cause.BAD_APP, originalId: "1", originalTarget: target } },
    };
    for (const [name, fields] of Object.entries(examples)) {
      const { headers } = writeAmqp(create(MessageSchema, { id: "1", source, ...fields }));
      ajv.validate({ ...json.components.messages[name].headers, additionalProperties: false }, headers);
      expect(ajv.errors ?? []).toEqual([]);
    }
    expect(api.untried("Documents")).toEqual([]);
  });
});

describe("a request that is wrong", () => {
  it.each([
    ["POST /v1/messages", { target: { sight: "central" } }, "target.sight", /you may give site, adapter/],
    ["POST /v1/messages", { priority: "urgent" }, "priority", /one of LOW, NORMAL, HIGH/],
    ["POST /v1/messages", { text: "a", base64: "YQ==" }, "base64", /not both/],
    ["POST /v1/messages", { headers: { a: [] } }, "headers.a", /a list is not text/],
    ["POST /v1/messages", [], "body", /not an object/],
    ["PUT /v1/adapters/a", "", "body", /empty/],
    ["GET /v1/links?colour=red", undefined, "colour", /unknown/],
    ["GET /v1/failures?since=yesterday", undefined, "since", /such as 2026/],
    ["GET /v1/inboxes/a/outbox", undefined, "inbox", /direct, broadcast, feedback/],
    ["GET /v1/vessels/100%", undefined, "imo", /%25/],
  ])("%s %j is told which field", async (line, body, field, detail) => {
    expect((await api.call(line, body)).json).toMatchObject({
      status: 400,
      errors: [{ field, detail: expect.stringMatching(detail) }],
    });
  });

  it("gets the status for its kind of fault", async () => {
    expect((await api.call("POST /v1/messages", "{,}")).json).toMatchObject({ status: 400, reason: "MALFORMED" });
    expect((await api.call("POST /v1/messages", Buffer.from('{"text":"é"}', "latin1"))).json.detail).toMatch(/UTF-8/);
    expect((await api.call("POST /v1/messages", "{}", { "content-type": "text/plain" })).status).toBe(415);
    expect((await get("/v2/messages")).json).toMatchObject({ status: 404, type: "about:blank", title: "Not Found" });
    const wrongMethod = await ask(site.url("gateway"), "DELETE", "/v1/links");
    expect(wrongMethod).toMatchObject({ status: 405, headers: { allow: "GET, HEAD" } });
  });

  it.each([{}, { "transfer-encoding": "chunked" }])(
    "is refused when too large, and its memory is freed: %o",
    async (headers) => {
      for (let round = 0; round < 5; round++) {
        const answer = await api.call(
          "POST /v1/messages",
          { text: "x".repeat(5 << 20) },
          { ...headers, connection: "keep-alive" },
        );
        expect(answer.json).toMatchObject({ status: 413, detail: expect.stringContaining("--max-body") });
      }
    },
  );

  it("carries its own request id back, or gets one", async () => {
    const answer = await get("/nothing", { "x-request-id": "order-17" });
    expect([answer.headers["x-request-id"], answer.json.requestId]).toEqual(["order-17", "order-17"]);
    expect((await get("/healthz", { "x-request-id": "<b>" })).headers["x-request-id"]).toMatch(/^[\da-f-]{36}$/);
  });
});

describe("while the other processes are down", () => {
  it("is alive and not ready, and says when to try again", async () => {
    expect((await api.call("GET /healthz")).status).toBe(200);
    expect((await api.call("GET /readyz")).status).toBe(503);
    const answer = await api.call("GET /v1/adapters");
    expect(answer).toMatchObject({ status: 503, headers: { "retry-after": "1" } });
    expect(answer.json.detail).toMatch(/cannot reach the Registry/);
  });

  it("can still be scraped", async () => {
    const { text } = await api.call("GET /metrics");
    expect(text).toContain('fairlead_process_up{process="router",site="central"} 0');
    expect(text).toContain('fairlead_process_up{process="gateway",site="central"} 1');
  });
});
