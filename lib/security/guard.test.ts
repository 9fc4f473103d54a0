import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { connect as connectTls, createServer } from "node:tls";
import { afterAll, beforeAll, expect, it, onTestFinished } from "vitest";
import { Authority } from "./authority.ts";
import { CredentialsFolder } from "./credentials.ts";
import { guardServer, networkOf } from "./guard.ts";

const folder = mkdtempSync(join(tmpdir(), "fairlead-guard-"));
let pem: object;
beforeAll(async () => {
  const request = { identity: "central", hosts: ["127.0.0.1"], expiresAt: new Date("2100-01-01") };
  await (await Authority.create(join(folder, "authority"))).issue(request, folder);
  pem = new CredentialsFolder(folder, "central").require("the test").pem;
});
afterAll(() => rmSync(folder, { recursive: true }));

async function guarded(limits, onSecure = (_guard, _socket) => {}) {
  const refusals = [];
  const server = createServer(pem, (socket) => onSecure(guard, socket.on("error", () => {}).resume()));
  const all = { maxConnections: 100, maxHandshakes: 100, handshakeTimeoutMs: 60_000, ...limits };
  const guard = guardServer(server, all, ({ reason }) => refusals.push(reason));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const to = { host: "127.0.0.1", port: server.address().port };
  const opened = async (socket, event) => {
    onTestFinished(() => void socket.destroy());
    await once(socket.on("error", () => {}).resume(), event);
    return socket;
  };
  return {
    refusals,
    silent: () => opened(connect(to), "connect"),
    secure: () => opened(connectTls({ ...to, ...pem }), "secureConnect"),
  };
}

it("bounds an address's unfinished handshakes, and counts no finished one among them", async () => {
  let finished = 0;
  const { refusals, silent, secure } = await guarded({ maxHandshakes: 2 }, () => finished++);
  for (let count = 1; count <= 3; count++) {
    await secure();
    await expect.poll(() => finished).toBe(count);
  }
  const sockets = [await silent(), await silent(), await silent()];
  await expect.poll(() => sockets.map(({ destroyed }) => destroyed)).toEqual([false, false, true]);
  expect(refusals).toEqual(["TOO_MANY_HANDSHAKES"]);
  sockets[0].destroy();
  await expect.poll(secure).toBeDefined();
});

it("ends a handshake whose bytes trickle in", async () => {
  const { refusals, silent } = await guarded({ handshakeTimeoutMs: 200 });
  const socket = await silent();
  socket.write(Buffer.from([22, 3, 1, 16, 0]));
  const trickle = setInterval(() => socket.write("\x01"), 20);
  onTestFinished(() => clearInterval(trickle));
  await expect.poll(() => socket.destroyed).toBe(true);
  expect(refusals).toEqual(["SLOW_HANDSHAKE"]);
});

it("bounds an address's connections, and frees a place when one closes", async () => {
  const { refusals, secure } = await guarded({ maxConnections: 2 });
  const [first] = [await secure(), await secure()];
  await expect(secure()).rejects.toThrow();
  expect(refusals).toEqual(["TOO_MANY_CONNECTIONS"]);
  first.destroy();
  await expect.poll(secure).toBeDefined();
});

it("lets a fleet share one address, and keeps a site's newest connections", async () => {
  let count = 0;
  const { secure } = await guarded({ maxConnections: 2 }, (guard, socket) =>
    guard.attribute(socket, ++count <= 9 ? "vessel:greedy" : `vessel:${count}`),
  );
  const sockets = [];
  while (sockets.length < 12) {
    sockets.push(await secure());
    await expect.poll(() => count).toBe(sockets.length);
  }
  await expect.poll(() => sockets.map(({ destroyed }) => destroyed)).toEqual([true, ...Array(11).fill(false)]);
});

it.each([
  ["192.0.2.7", "192.0.2.7"],
  ["::ffff:192.0.2.7", "192.0.2.7"],
  ["2001:db8:1:2:3:4:5:6", "2001:db8:1:2::/64"],
  ["2001:db8::1", "2001:db8:0:0::/64"],
  ["2001::2:3:4:5:6", "2001:0:0:2::/64"],
])("counts %s as the peer %s", (address, peer) => {
  expect(networkOf(address)).toBe(peer);
});
