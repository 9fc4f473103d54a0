import { exec } from "node:child_process";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { expect, it } from "vitest";
import { needs } from "../support/index.ts";
import { testMesh } from "../support/use-mesh.ts";

it.skipIf(!needs("curl", "apt-get install curl"))(
  "gets a first message across with the commands in the docs",
  async () => {
    const site = await testMesh().site("central", { processes: ["registry", "router", "gateway"] });
    const section = readFileSync("docs/http-api.md", "utf8").split("\n## ")[1];
    const [register, send, fetch, settle] = section.match(/(?<=```sh\n)[^`]+/g);
    const run = async (command) => {
      const env = { ...process.env, no_proxy: "*" };
      return JSON.parse(
        (await promisify(exec)(command.replace("127.0.0.1:7404", site.address("gateway")), { env })).stdout,
      );
    };
    expect(await run(register)).toMatchObject({ name: "reports" });
    await site.knows("reports");
    const { id } = await run(send);
    const { consumerId, deliveries } = await run(fetch);
    expect(deliveries).toMatchObject([{ message: { id, text: "Hello" } }]);
    expect(await run(settle.replace("CONSUMER_ID", consumerId))).toEqual({ unknownTags: [] });
  },
);
