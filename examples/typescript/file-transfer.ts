// Streams a file of any size from a vessel to Central in a few megabytes of memory, and checks its hash.
//   npx tsx examples/typescript/file-transfer.ts FILE COPY
import { createHash, type Hash } from "node:crypto";
import { createWriteStream } from "node:fs";
import { open } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import { connectCrew, connectOffice } from "./sites.ts";

async function* hashing(chunks: AsyncIterable<Uint8Array>, hash: Hash): AsyncIterable<Uint8Array> {
  for await (const chunk of chunks) {
    hash.update(chunk);
    yield chunk;
  }
}

async function transfer(from: string, to: string): Promise<string> {
  await using file = await open(from);

  await using office = connectOffice();
  office.handleStreams<Uint8Array>(async (stream) => {
    const hash = createHash("sha256");
    // `wx` never writes over a file that exists.
    await pipeline(hashing(stream, hash), createWriteStream(to, { flags: "wx" }));
    return hash.digest("hex");
  });

  await using crew = connectCrew();
  const hash = createHash("sha256");
  const chunks = hashing(file.createReadStream({ highWaterMark: 256 * 1024 }), hash);
  let arrived = "";
  for await (const reply of crew.stream<string>("central/office", chunks, { priority: "low" })) arrived = reply;
  if (arrived !== hash.digest("hex")) throw new Error("the copy's hash differs");
  return arrived;
}

try {
  const [from, to] = process.argv.slice(2);
  if (from === undefined || to === undefined) throw new Error("give a file, and a path for its copy");
  console.log(`The copy is whole: SHA-256 ${await transfer(from, to)}`);
} catch (error) {
  console.error((error as Error).message);
  process.exitCode = 1;
}
