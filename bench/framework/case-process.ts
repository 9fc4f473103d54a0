// Runs one case, and reports to the runner.
import { once } from "node:events";
import { messageOf } from "../../lib/errors.ts";
import type { Bench } from "./case.ts";
import { loadCase } from "./catalog.ts";
import { readInput } from "./input.ts";
import type { CaseReport, RunOptions } from "./runner.ts";

const [name = "", optionsJson = ""] = process.argv.slice(2);
const { file, runs }: RunOptions = JSON.parse(optionsJson);

function report(message: CaseReport): Promise<unknown> {
  return new Promise((sent) => process.send?.(message, sent));
}

async function fail(error: unknown): Promise<never> {
  console.error(`[${name}]`, error);
  await report({ kind: "failed", reason: messageOf(error).split("\n")[0] ?? "" });
  process.exit(1);
}

// Leaving through exit runs the hooks that end the servers which the case started.
for (const event of ["SIGTERM", "SIGINT", "disconnect"]) process.on(event, () => process.exit(1));
process.on("uncaughtException", fail).on("unhandledRejection", fail);

let lastTurn: Promise<unknown> = Promise.resolve();
const bench: Bench = {
  lines: readInput(file).lines,
  runs,
  async repeat(measure) {
    const results = [];
    for (let run = 0; run < runs; run++) results.push(await measure(run));
    return results;
  },
  inTurn(work) {
    const turn = lastTurn.then(async () => {
      await Promise.all([once(process, "message"), report({ kind: "wants-turn" })]);
      return work().finally(() => report({ kind: "ends-turn" }));
    });
    lastTurn = turn.catch(() => {});
    return turn;
  },
  log: (text) => console.error(`[${name}] ${text}`),
  skip: (reason) => void report({ kind: "skipped", reason }),
};

try {
  for await (const row of await (await loadCase(name)).run(bench)) await report({ kind: "row", row });
  process.exit(0);
} catch (error) {
  await fail(error);
}
