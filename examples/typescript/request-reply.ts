// A vessel asks Central how many of a part are in stock.
//   npx tsx examples/typescript/request-reply.ts
import { json, PermanentError, RemoteError } from "fairlead";
import { connectCrew, connectOffice } from "./sites.ts";

const stock = new Map([["impeller", 4]]);

/** A body that fails this check is rejected with the reason, and never reaches the handler. */
const question = json((value) => {
  const { part } = value as { part?: unknown };
  if (typeof part !== "string") throw new Error("part must be a string");
  return { part };
});

await using office = connectOffice();
office.handle(
  ({ body }) => {
    if (!stock.has(body.part)) throw new PermanentError(`we do not keep the part ${body.part}`);
    return stock.get(body.part);
  },
  { serializer: question },
);

await using crew = connectCrew();
for (const part of ["impeller", "anchor"]) {
  try {
    console.log(`${part}: ${await crew.request<number>("central/office", { part }, { timeoutMs: 60_000 })} in stock`);
  } catch (error) {
    if (!(error instanceof RemoteError)) throw error;
    console.log(`${part}: ${error.remote.message}`);
  }
}
