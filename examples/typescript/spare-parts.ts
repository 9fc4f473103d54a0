// A vessel orders a spare part from Central in three steps. If one fails, those before it are undone; if the process
// dies, the next start carries on. No ship calls at Ittoqqortoormiit, so an order for that port fails midway.
//   npx tsx examples/typescript/spare-parts.ts FOLDER [ORDER-ID PART PORT]
import { join } from "node:path";
import { idempotent, type Message, PermanentError, type SagaResult, type StepContext, saga } from "fairlead";
import { folderStore } from "./folder-store.ts";
import { connectCrew, connectOffice } from "./sites.ts";

interface Order {
  part: string;
  port: string;
  arrives?: string;
}

type Action = "reserve" | "release" | "charge" | "refund" | "ship";

const [folder, id, part = "impeller", port = "Rotterdam"] = process.argv.slice(2);
if (folder === undefined) {
  console.error("Give a folder for the orders' state and, for a new order, its id, part and port.");
  process.exit(2);
}

// Central. The vessel repeats a step after a crash, so each is done once for its key, which comes as the message id.
await using office = connectOffice();
const act = ({ body }: Message<Order & { action: Action }>): string | undefined => {
  if (body.action === "ship" && body.port === "Ittoqqortoormiit") throw new PermanentError("no ship calls there");
  console.log(`Central: ${body.action} ${body.part}`);
  return body.action === "ship" ? `at ${body.port} in 6 days` : undefined;
};
const done = await folderStore(join(folder, "central"));
office.handle(idempotent(act, { store: done, key: ({ messageId }) => messageId }));

// The vessel.
await using crew = connectCrew();
const ask = (action: Action, order: Order, { key, signal }: StepContext): Promise<string | undefined> =>
  crew.request("central/office", { ...order, action }, { messageId: key, signal, timeoutMs: 3_600_000 });

const ordering = saga<Order>("spare-parts", {
  store: await folderStore(join(folder, "vessel")),
  steps: [
    {
      name: "reserve",
      run: (order, step) => ask("reserve", order, step),
      compensate: (order, step) => ask("release", order, step),
    },
    {
      name: "charge",
      run: (order, step) => ask("charge", order, step),
      compensate: (order, step) => ask("refund", order, step),
    },
    {
      name: "ship",
      timeoutMs: 600_000,
      async run(order, step) {
        order.arrives = await ask("ship", order, step);
      },
    },
  ],
});

function report(orderId: string, result: SagaResult<Order>): void {
  if (result.status === "done") console.log(`Order ${orderId} arrives ${result.data.arrives}`);
  else console.log(`Order ${orderId} is undone, since ${result.failure.step} failed: ${result.failure.message}`);
}

for (const [orderId, result] of await ordering.resume()) report(orderId, result);
if (id !== undefined) report(id, await ordering.run(id, { part, port }));
