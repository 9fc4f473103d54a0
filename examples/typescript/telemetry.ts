// A vessel sends readings to Central, which handles each once, and is told about one that cannot be delivered.
//   npx tsx examples/typescript/telemetry.ts
import { EventEmitter, once } from "node:events";
import { idempotent, type Message } from "fairlead";
import { connectCrew, connectOffice } from "./sites.ts";

interface Reading {
  rpm: number;
}

const COUNT = 1000;
const progress = new EventEmitter();
const [office, crew] = [connectOffice(), connectCrew()];

const readings: number[] = [];
office.handle(
  idempotent(({ body }: Message<Reading>) => {
    if (readings.push(body.rpm) === COUNT) progress.emit("complete");
  }),
);
crew.handleNotices(({ body }) => progress.emit("notice", body));

// Sends that are not awaited one by one share batches, and keep their order.
const sends = Array.from({ length: COUNT }, (_, n) => crew.send("central/office", { rpm: 80 + (n % 21) }));
await Promise.all([...sends, once(progress, "complete")]);
console.log(`Central has ${readings.length} readings, of up to ${Math.max(...readings)} rpm`);

const [[notice]] = await Promise.all([
  once(progress, "notice"),
  crew.send("central/nobody", "hello?", { feedback: true }),
]);
console.log(`The message for ${notice.target} failed as ${notice.cause}`);

await Promise.all([office.drain(), crew.drain()]);
