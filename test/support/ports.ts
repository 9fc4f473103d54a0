import { randomInt } from "node:crypto";
import { BLOCK_SIZE, claimBlock, type PortBlock } from "../../lib/relay/ports.ts";

export { listen, type PortBlock } from "../../lib/relay/ports.ts";

// Below the ephemeral ports of every system, so that no outgoing connection takes one while its process is down.
const FIRST_PORT = 15_000;
const BLOCKS = 1400;

/** A free block of loopback ports that no parallel run shares. */
export async function claimPorts(): Promise<PortBlock> {
  for (let tries = 0; tries < 200; tries++) {
    const block = await claimBlock(FIRST_PORT + randomInt(BLOCKS) * BLOCK_SIZE);
    if (block !== undefined) return block;
  }
  throw new Error("no block of loopback ports is free");
}
