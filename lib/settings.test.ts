import { expect, it } from "vitest";
import { addressOf, bindingOf, readSettings } from "./settings.ts";
import { DAY_MS, KIB, MIB } from "./units.ts";

const read = (given = {}, env = {}) => readSettings({ root: "site", site: "central", ...given }, env);

it("has the promised limits by default, and binds loopback", () => {
  expect(read()).toMatchObject({
    host: "127.0.0.1",
    port: 7400,
    maxBody: 16 * MIB,
    maxHeaders: 32 * KIB,
    maxTopic: 255,
    maxFile: 1e6,
    maxTtl: 365 * DAY_MS,
    maxAttempts: 5,
    drainTimeout: 30_000,
  });
  expect(read().maxDepth).toBeGreaterThanOrEqual(1e6);
});

it("takes a flag before its variable, and an empty variable as unset", () => {
  const env = { FAIRLEAD_MAX_BODY: "1kB", FAIRLEAD_PORT: "8000", FAIRLEAD_HOST: "", FAIRLEAD_INSECURE: "TRUE" };
  expect(read({ port: "9000" }, env)).toMatchObject({ maxBody: 1000, port: 9000, host: "127.0.0.1", insecure: true });
});

it("reads a repeated setting from one variable", () => {
  expect(read({}, { FAIRLEAD_RABBITMQ: "amqp://a, amqp://b" }).rabbitmq).toEqual(["amqp://a", "amqp://b"]);
});

it.each([
  [{ root: undefined }, {}, "--root"],
  [{ site: "ship" }, {}, "--site"],
  [{ port: "65535" }, {}, "--port"],
  [{ maxBody: "1GiB" }, {}, "--max-body"],
  [{}, { FAIRLEAD_MAX_TTL: "soon" }, "FAIRLEAD_MAX_TTL"],
  [{}, { FAIRLEAD_CLUSTER: "yes" }, "FAIRLEAD_CLUSTER"],
  [{ site: "vessel:1", upstream: "127.0.0.1:7403" }, {}, "--upstream"],
  [{ site: "cloud", upstream: "http://a" }, {}, "--upstream"],
  [{ upstream: "http://a" }, {}, "--tenant"],
  [{ site: "vessel:1", tenant: "acme" }, {}, "--tenant"],
  [{ cluster: true }, {}, "--cluster"],
  [{ site: "vessel:1", cluster: true, rabbitmq: "amqp://a" }, {}, "--cluster"],
])("refuses %j with %j, naming %s", (given, env, field) => {
  expect(() => read(given, env)).toThrow(expect.objectContaining({ code: "INVALID_ARGUMENT", field }));
});

it("never repeats a URL, which may hold a password", () => {
  expect(() => read({ rabbitmq: "http://user:secret@a" })).toThrow(/^(?!.*secret).*amqp:/);
});

it("counts ports from --port, and reaches a wildcard address by loopback", () => {
  const settings = read({ port: "8000", host: "::", syncHost: "0.0.0.0" });
  expect(["router", "registry", "feedback", "sync", "gateway"].map((each) => addressOf(settings, each))).toEqual([
    "[::1]:8000",
    "[::1]:8001",
    "[::1]:8002",
    "127.0.0.1:8003",
    "[::1]:8004",
  ]);
  expect(bindingOf(settings, "sync")).toEqual({ host: "0.0.0.0", port: 8003 });
});
