import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { expect, it, onTestFinished } from "vitest";
import { Relay } from "./relay.ts";

function watch(socket) {
  const end = { socket, got: Buffer.alloc(0), closed: false };
  socket.on("error", () => {}).on("close", () => Object.assign(end, { closed: true }));
  socket.on("data", (chunk) => Object.assign(end, { got: Buffer.concat([end.got, chunk]) }));
  onTestFinished(() => void socket.destroy());
  return end;
}

async function relayed(profile?) {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const relay = await Relay.start({ to: server.address().port, profile });
  onTestFinished(() => relay.close().then(() => void server.close()));
  const dial = async () => {
    const near = watch(connect(relay.port, "127.0.0.1"));
    return { near, far: watch((await once(server, "connection"))[0]) };
  };
  return { relay, dial, ...(await dial()) };
}

it("carries and counts bytes both ways, and passes a close on after them", async () => {
  const { relay, near, far } = await relayed("leo");
  const data = randomBytes(300_000);
  far.socket.write("hello");
  await expect.poll(() => String(near.got)).toBe("hello");
  near.socket.end(data);
  await expect.poll(() => far.closed).toBe(true);
  expect(far.got.equals(data)).toBe(true);
  expect(relay.bytes).toEqual({ up: 300_000, down: 5, total: 300_005 });
  await expect.poll(() => relay.open).toBe(0);
});

it("delivers no sooner than the handshake, the rate and the delay allow", async () => {
  const startMs = performance.now();
  const { near, far } = await relayed({ roundTripMs: 100, bitsPerSecond: 800_000 });
  near.socket.write(Buffer.alloc(20_000));
  await expect.poll(() => far.got.length, { interval: 2 }).toBe(20_000);
  expect(performance.now() - startMs).toBeGreaterThanOrEqual(100 + 200 + 50);
});

it("pushes back on a sender that is faster than the line", async () => {
  const { relay, near, far } = await relayed({ roundTripMs: 20, bitsPerSecond: 800_000 });
  near.socket.write(Buffer.alloc(30_000_000));
  await expect.poll(() => far.got.length).toBeGreaterThan(20_000);
  expect(relay.bytes.up - far.got.length).toBeLessThan(200_000);
});

it("cuts both ends, and refuses until restored", async () => {
  const { relay, near, far, dial } = await relayed();
  relay.refuse();
  const refused = watch(connect(relay.port, "127.0.0.1"));
  await expect.poll(() => [near.closed, far.closed, refused.closed]).toEqual([true, true, true]);
  relay.restore();
  const again = await dial();
  relay.cutAfter(5);
  again.near.socket.write("four");
  await expect.poll(() => String(again.far.got)).toBe("four");
  again.near.socket.write("!");
  await expect.poll(() => again.near.closed).toBe(true);
  expect(relay.dials).toBe(3);
});

it("silences one direction of the open connections, their close included", async () => {
  const { relay, near, far, dial } = await relayed();
  relay.silence("up");
  near.socket.write("lost");
  far.socket.write("heard");
  await expect.poll(() => String(near.got)).toBe("heard");
  near.socket.destroy();
  const next = await dial();
  next.near.socket.write("new");
  await expect.poll(() => String(next.far.got)).toBe("new");
  expect([far.got.length, far.closed]).toEqual([0, false]);
});
