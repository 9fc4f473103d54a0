import { randomInt } from "node:crypto";
import { createServer, type Server } from "node:net";

// Below the ephemeral ports of every system, so that no outgoing connection takes one while its process is down.
const FIRST_PORT = 10_000;
const BLOCKS = 1400;
const BLOCK_SIZE = 10;

export interface PortBlock {
  /** This port and the eight after it are the holder's. */
  port: number;
  release(): void;
}

/** Claims a block by listening on its last port, so that parallel runs never share one and a crash frees it. */
export async function claimPorts(): Promise<PortBlock> {
  for (let tries = 0; tries < 200; tries++) {
    const port = FIRST_PORT + randomInt(BLOCKS) * BLOCK_SIZE;
    const claim = await listen(port + BLOCK_SIZE - 1);
    if (claim === undefined) continue;
    const probes = await Promise.all(Array.from({ length: BLOCK_SIZE - 1 }, (_, offset) => listen(port + offset)));
    await Promise.all(probes.map((probe) => probe && new Promise((closed) => probe.close(closed))));
    if (probes.every(Boolean)) return { port, release: () => void claim.close() };
    claim.close();
  }
  throw new Error("no block of loopback ports is free");
}

/** Holds a loopback port, unless it is taken. */
export function listen(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.on("error", () => resolve(undefined)).listen(port, "127.0.0.1", () => resolve(server));
  });
}
