import { expect, it } from "vitest";
import { idempotent } from "../../client/index.ts";

it("an idempotent cloud adapter gives no tenant another's reply", async () => {
  let calls = 0;
  const handler = idempotent(({ tenant }) => `${tenant} ${++calls}`, { key: ({ messageId }) => messageId });
  const replies = [];
  for (const tenant of ["acme", "beta", "acme"])
    replies.push(await handler({ tenant, messageId: "1", scope: "REQUEST" }));
  expect(replies).toEqual(["acme 1", "beta 2", "acme 1"]);
});
