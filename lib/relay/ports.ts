import { createServer, type Server } from "node:net";

export const BLOCK_SIZE = 10;

export interface PortBlock {
  /** This port and the eight after it are the holder's. */
  port: number;
  release(): void;
}

/** Claims a block of loopback ports, if all are free, by listening on the last. So a crash releases it too. */
export async function claimBlock(port: number): Promise<PortBlock | undefined> {
  const claim = await listen(port + BLOCK_SIZE - 1);
  if (claim === undefined) return undefined;
  const probes = await Promise.all(Array.from({ length: BLOCK_SIZE - 1 }, (_, offset) => listen(port + offset)));
  await Promise.all(probes.map((probe) => probe && new Promise((closed) => probe.close(closed))));
  if (probes.every(Boolean)) return { port, release: () => void claim.close() };
  claim.close();
  return undefined;
}

/** Holds a loopback port, unless it is taken. */
export function listen(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.on("error", () => resolve(undefined)).listen(port, "127.0.0.1", () => resolve(server));
  });
}
