import { execFile, spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import { resolve } from "node:path";
import { promisify } from "node:util";
import { beforeAll, describe, expect, it } from "vitest";
import { cleanEnv, drain, findProgram, needs, type Site, textOf } from "../support/index.ts";
import { caOf, createToken, secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

const VENV = resolve("examples/python/.venv/bin/python");
const PYTHON = existsSync(VENV) ? VENV : "python3";
const hasGrpcio = spawnSync(PYTHON, ["-c", "import grpc_tools"]).status === 0;
const PIP = "cd examples/python && python3 -m venv .venv && .venv/bin/pip install -r requirements.txt";

const mesh = useMesh();
let plain: Site;
let secure: Site;
let token: string;

async function run(program, args, cwd = ".", env = {}) {
  return (await promisify(execFile)(program, args, { cwd, env: cleanEnv({ PYTHON, ...env }) })).stdout;
}

beforeAll(async () => {
  const options = { processes: ["registry", "router"], adapters: ["sender", "receiver"] };
  [plain, secure] = await Promise.all([
    mesh.site("central", options),
    secureSite(mesh, "central", { ...options, settings: { auth: true } }),
  ]);
  await secure.knows("sender", "receiver");
  token = createToken(secure, "adapter", "sender");
});

describe.each([
  { name: "python", present: needs("grpcio-tools", PIP, hasGrpcio), command: [PYTHON, "client.py"] },
  { name: "go", present: needs("go", "see https://go.dev/doc/install"), command: ["go", "run", "."] },
])("the $name example", ({ name, present, command: [program, ...first] }) => {
  const folder = `examples/${name}`;
  const client = (site, from, to, env?) =>
    run(program, [...first, "--at", site.address(), "--from", from, "--to", to, "Ahoy"], folder, env);

  beforeAll(() => present && run("sh", ["generate.sh"], folder).then(() => {}), 600_000);

  it.skipIf(!present)("sends, receives and settles", { timeout: 600_000 }, async () => {
    const output = await client(plain, "sender", "central/receiver");
    expect(output).toMatch(/^sent (\S+)\nreceived \1 from central\/sender: Ahoy\nsettled \1\n$/);
    expect((await plain.status()).adapters[0].inboxes[0].depth).toBe(0n);
  });

  it.skipIf(!present)("does so with TLS and a token, and shows a refusal", async () => {
    const env = { FAIRLEAD_CA: caOf(secure), FAIRLEAD_TOKEN: token };
    expect(await client(secure, "sender", "central/sender", env)).toMatch(/^settled /m);
    await expect(client(secure, "receiver", "central/sender", env)).rejects.toThrow(/this token is for the adapter/);
  });
});

describe.skipIf(!needs("grpcurl", "go install github.com/fullstorydev/grpcurl/cmd/grpcurl@latest"))("grpcurl", () => {
  const grpcurl = (...args) => run(findProgram("grpcurl"), args);

  it("lists, describes and calls by reflection", async () => {
    expect(await grpcurl("-plaintext", plain.address("registry"), "list")).toContain("fairlead.v1.RegistryService");
    expect(await grpcurl("-plaintext", plain.address(), "describe", "fairlead.v1.Message")).toContain("bytes body = 2");
    const message = {
      source: { adapter: "sender" },
      target: { site: "central", adapter: "receiver" },
      body: "QWhveQ==",
    };
    const data = JSON.stringify({ message });
    const { id } = JSON.parse(
      await grpcurl("-plaintext", "-d", data, plain.address(), "fairlead.v1.RouterService/Publish"),
    );
    expect((await drain(plain, "receiver")).map((each) => [each.id, textOf(each)])).toEqual([[id, "Ahoy"]]);
  });

  it("shows the details of an error, with TLS and a token", async () => {
    const access = ["-cacert", caOf(secure), "-H", `authorization: Bearer ${token}`];
    const refused = grpcurl(...access, secure.address(), "fairlead.v1.RouterService/GetStatus");
    await expect(refused).rejects.toThrow(/PermissionDenied.*"reason": "WRONG_ROLE"/s);
  });
});
