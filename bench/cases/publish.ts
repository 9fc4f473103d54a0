import { fork } from "node:child_process";
import { once } from "node:events";
import { column, defineCase, ratios, row } from "../framework/case.ts";
import { allSucceeded, runGhz, SCENARIOS } from "../ghz/ghz.ts";
import { checkAccepted, reconciled } from "../ghz/reconcile.ts";
import { forSeconds, requestFlags } from "../ghz/requests.ts";
import { jobOf } from "../support/job.ts";
import { Sites } from "../support/sites.ts";
import { missing } from "../support/tools.ts";

const SECONDS = 3;
const WITHOUT_REFLECTION = ["--protoset", "dist/contracts.binpb"];

export default defineCase({
  title: "Publishing under ghz",
  async *run(bench) {
    const absent = missing("ghz");
    if (absent) return bench.skip(absent);
    await using sites = new Sites();
    const site = await sites.start("central");
    const [emptyPort] = await once(fork(new URL("../ghz/empty-server.ts", import.meta.url)), "message");
    const one = [...requestFlags(sites.folder, jobOf(bench.lines, 1)), ...forSeconds(SECONDS)];
    const hundred = [...requestFlags(sites.folder, jobOf(bench.lines, 100)), ...forSeconds(SECONDS)];
    const empty = async (): Promise<number> => {
      const run = allSucceeded(await runGhz("unary", `127.0.0.1:${emptyPort}`, [...one, ...WITHOUT_REFLECTION]));
      return run.ok / run.seconds;
    };
    const rate = async (scenario: "unary" | "batch" | "stream"): Promise<number> => {
      const flags = scenario === "unary" ? one : hundred;
      const run = await reconciled(site, async () => allSucceeded(await runGhz(scenario, site.address(), flags)));
      checkAccepted(run, SCENARIOS[scenario].messagesPerCall);
      return run.accepted / run.seconds;
    };
    // Once each, unrecorded, for the compiler.
    await empty();
    await rate("unary");
    const runs = await bench.repeat(async () => ({
      empty: await empty(),
      unary: await rate("unary"),
      batch: await rate("batch"),
      stream: await rate("stream"),
    }));
    yield row("A grpc-js server that does nothing, 64 callers", "calls/s", column(runs, "empty"));
    yield row("Publish, 64 callers", "msg/s", column(runs, "unary"));
    yield row("Publish ÷ nothing", "×", ratios(column(runs, "unary"), column(runs, "empty")), { atLeast: 0.5 });
    yield row("PublishBatch of 100, 64 callers", "msg/s", column(runs, "batch"));
    yield row("PublishBatch ÷ Publish", "×", ratios(column(runs, "batch"), column(runs, "unary")), { atLeast: 10 });
    yield row("PublishStream, batches of 100, 8 callers", "msg/s", column(runs, "stream"));
  },
});
