import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { beforeAll, expect, it, onTestFinished } from "vitest";
import { PORT_OFFSETS } from "../../lib/settings.ts";
import { type Site, send, until } from "../support/index.ts";
import { createToken, secureSite } from "../support/secure.ts";
import { useMesh } from "../support/use-mesh.ts";

const MOST = 4;
const mesh = useMesh();
let central: Site;

beforeAll(async () => {
  central = await secureSite(mesh, "central", {
    adapters: ["app"],
    settings: { auth: true, maxHandshakes: String(MOST), maxStreams: String(MOST) },
    processes: ["registry", "router", "feedback", "gateway"],
  });
  await central.knows("app");
});

it("refuses a token one stream too many, and serves the others", async () => {
  const stop = new AbortController();
  onTestFinished(() => stop.abort());
  const options = { token: createToken(central, "adapter", "app"), signal: stop.signal };
  const open = () => central.router.call.receive({}, options)[Symbol.asyncIterator]().next();
  for (let count = 0; count < MOST; count++) await open();
  await expect(open()).rejects.toMatchObject({ code: "RESOURCE_EXHAUSTED", reason: "TOO_MANY_STREAMS" });
  await send(central, "app", "central/app", "from another token");
});

it.each(Object.keys(PORT_OFFSETS))("the %s listener bounds the unfinished handshakes of an address", async (name) => {
  const sockets = Array.from({ length: 3 * MOST }, () =>
    connect(central.port + PORT_OFFSETS[name], "127.0.0.1").on("error", () => {}),
  );
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
  });
  await Promise.all(sockets.map((socket) => once(socket.resume(), "connect")));
  // Well before the 30 s that end any handshake.
  await until(() => sockets.filter(({ destroyed }) => !destroyed).length <= MOST, { timeoutMs: 20_000 });
  const audit = join(central.root, `data/audit/${name === "sync" ? "router" : name}-refusals.jsonl`);
  await until(() => readFileSync(audit, "utf8").includes("TOO_MANY_HANDSHAKES"));
});
