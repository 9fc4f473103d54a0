import { cpSync } from "node:fs";
import { join } from "node:path";
import { expect, it } from "vitest";
import { receive, sendAll } from "../support/index.ts";
import { testMesh } from "../support/use-mesh.ts";

it("a notice keeps its id when a second store settles the same failure, as another machine of a cluster may", async () => {
  const mesh = testMesh();
  const first = await mesh.site("central", { adapters: ["app"], processes: ["registry", "router"] });
  const second = await mesh.prepare("central", { adapters: ["app"] });
  const sent = await sendAll(first, "app", "central/nobody", ["1", "2"], { requestFeedback: true });
  await first.kill();
  cpSync(join(first.root, "data"), join(second.root, "data"), { recursive: true });
  const [ids, repeated] = await Promise.all(
    [first, second].map(async (site) => {
      await site.start("registry", "router", "feedback");
      return (await receive(site, "app", 2, { inbox: "feedback" })).map(({ id }) => id);
    }),
  );
  expect(repeated).toEqual(ids);
  expect(new Set([...sent, ...ids]).size).toBe(4);
});
