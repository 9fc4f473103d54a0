import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, describe, expect, it } from "vitest";
import { until } from "../support/index.ts";
import { useMesh } from "../support/use-mesh.ts";
import { Api } from "./api.ts";

const mesh = useMesh();
const sites = {};
const apis: Record<string, Api> = {};

beforeAll(async () => {
  const start = async (name) => {
    sites[name] = await mesh.site(name, { processes: ["registry", "gateway"] });
    apis[name] = await Api.at(sites[name].url("gateway"));
  };
  await Promise.all([start("central"), start("cloud")]);
});

describe.each([
  { at: "central", path: "/v1/adapters", list: "adapters", key: "name", id: "fuel.log", change: { ver: "2" } },
  { at: "central", path: "/v1/vessels", list: "vessels", key: "imo", id: "IMO 98/76%ø", change: { name: "Aurora" } },
  { at: "cloud", path: "/v1/tenants", list: "tenants", key: "id", id: "acme", change: { name: "Acme" } },
  { at: "cloud", path: "/drexadapters/apps", list: "adapters", key: "name", id: "abs:FuelApp", change: { ver: "2" } },
])("$path", ({ at, path, list, key, id, change }) => {
  const one = `${path}/${encodeURIComponent(id)}`;
  const first = key === "name" ? { name: id } : { [key]: id, name: "First" };

  it("creates, reads, replaces and deletes a file, under its ETag", async () => {
    const api = apis[at];
    const created = await api.call(`POST ${path}`, first);
    const { etag } = created.headers;
    expect(created).toMatchObject({ status: 201, headers: { location: one }, json: first });
    const file = join(sites[at].root, created.json.file);
    expect(readFileSync(file, "utf8")).toContain(id);
    expect((await api.call(`POST ${path}`, first)).status).toBe(409);
    expect((await api.call(`GET ${path}`)).json).toEqual({ [list]: [created.json], nextPageToken: "" });
    expect((await api.call(`GET ${one}`)).json).toEqual(created.json);
    expect((await api.call(`GET ${one}`, undefined, { "if-none-match": etag })).status).toBe(304);

    const edited = { ...created.json, ...change };
    for (const headers of [{ "if-none-match": "*" }, { "if-match": '"other"' }, { "if-match": `W/${etag}` }]) {
      expect((await api.call(`PUT ${one}`, edited, headers)).status).toBe(412);
    }
    const replaced = await api.call(`PUT ${one}`, edited, { "if-match": `"other", ${etag}` });
    expect(replaced).toMatchObject({ status: 200, json: change });
    expect((await api.call(`PUT ${one}`, first, { "if-match": etag })).status).toBe(412);
    expect((await api.call(`DELETE ${one}`, undefined, { "if-match": etag })).status).toBe(412);

    expect((await api.call(`DELETE ${one}`, undefined, { "if-match": replaced.headers.etag })).status).toBe(204);
    expect(existsSync(file)).toBe(false);
    expect((await api.call(`GET ${one}`)).status).toBe(404);
    expect((await api.call(`DELETE ${one}`)).status).toBe(404);
    expect((await api.call(`PUT ${one}`, first, { "if-match": "*" })).status).toBe(412);
  });
});

it("takes a registration file as it is, also in UTF-16", async () => {
  const file = { Name: "page.1", Direct: { Enable: "True" }, Broadcast: { Enable: true, Topics: ["fleet.#"] } };
  const answer = await apis.central.call(
    "PUT /v1/adapters/page.1",
    Buffer.from(`\uFEFF${JSON.stringify(file)}`, "utf16le"),
  );
  expect(answer).toMatchObject({ status: 201, json: { direct: { enable: true }, broadcast: { topics: ["fleet.#"] } } });
});

it("pages and filters a list", async () => {
  for (const name of ["page.2", "page.3", "other"]) await apis.central.call(`PUT /v1/adapters/${name}`, {});
  const pages = [];
  for (let token = ""; pages.length === 0 || token !== ""; ) {
    const { json } = await apis.central.call(`GET /v1/adapters?contains=PAGE&pageSize=2&pageToken=${token}`);
    pages.push(json.adapters.map(({ name }) => name));
    token = json.nextPageToken;
  }
  expect(pages).toEqual([["page.1", "page.2"], ["page.3"]]);
});

it("names the field of a registration that the Registry refuses", async () => {
  const refused = async (line, body) => (await apis.central.call(line, body)).json.errors[0];
  expect(await refused("POST /v1/adapters", { name: "Fuel Log" })).toMatchObject({
    field: "name",
    detail: expect.stringContaining("illegal chars in name"),
  });
  expect((await refused("PUT /v1/adapters/a", { broadcast: { enable: true } })).field).toBe("broadcast.topics");
  expect((await refused("PUT /v1/adapters/a", { name: "b" })).detail).toMatch(/differs from the path/);
});

it("says which site has a folder that this one has not", async () => {
  expect((await apis.central.call("GET /drexadapters/apps")).json.detail).toMatch(/only the cloud/);
  expect((await apis.central.call("POST /v1/tenants", { id: "a" })).status).toBe(409);
});

it("lists the faults of files that were edited by hand", async () => {
  sites.central.write("config/drex-shared/adapters/broken.json", "{");
  const problem = await until(async () => (await apis.central.call("GET /v1/problems")).json.problems[0]);
  expect(problem.message).toContain("invalid JSON");
});

it("has now seen every operation succeed", () => {
  const atCloud = apis.cloud.untried("Registrations");
  expect(apis.central.untried("Registrations").filter((id) => atCloud.includes(id))).toEqual([]);
});
