import { setMaxListeners } from "node:events";
import { writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { toJson } from "@bufbuild/protobuf";
import { Command, Option } from "commander";
import { grouped, table } from "../../cli/output.ts";
import { SiteStatusSchema } from "../../gen/fairlead/v1/status_pb.ts";
import { every, sleep, systemClock } from "../../lib/clock.ts";
import { FairleadError, messageOf } from "../../lib/errors.ts";
import { formatDuration, parseCount, parseDuration } from "../../lib/units.ts";
import { Mesh, until } from "../../test/support/index.ts";
import { runAmqpAdapter } from "./amqp-adapter.ts";
import { Book } from "./book.ts";
import { Dice } from "./dice.ts";
import { Faults } from "./faults.ts";
import { type Fleet, type Machine, MODES, type Mode, startFleet } from "./fleet.ts";
import { BATCH_EVERY_MS, runGrpcAdapter } from "./grpc-adapter.ts";
import { formatLevel, Levels } from "./levels.ts";
import { Mail } from "./mail.ts";

/** Short waits, so that a run holds many outages and recoveries, and keys that are forgotten within it. */
const SETTINGS = { heartbeat: "2s", redial: "2s", linger: "50ms", retryBackoff: "100ms", idempotencyWindow: "3m" };
/** In a shorter run the processes are still warming up. */
const SHORTEST_TO_JUDGE_MS = 10 * 60_000;
const MOST_PROBLEMS_SHOWN = 25;

interface Plan {
  durationMs: number;
  drainMs: number;
  rate: number;
  seed: number;
}

/** Runs traffic and faults for the set time, then lets every backlog drain. Gives what went wrong. */
async function torment(fleet: Fleet, { durationMs, drainMs, rate, seed }: Plan): Promise<string[]> {
  const startMs = performance.now();
  const say = (line: string): void => console.error(`${new Date().toISOString().slice(11, 23)} ${line}`);
  const inSecondHalf = (): boolean => performance.now() - startMs > durationMs / 2;
  const book = new Book();
  const mail = new Mail(fleet, new Dice(seed), book);
  const faults = new Faults(fleet, new Dice(seed + 1), book, say);
  const levels = new Levels(fleet.machines);
  const [sending, running] = [new AbortController(), new AbortController()];
  setMaxListeners(0, sending.signal, running.signal);
  const pace = { batch: Math.ceil((rate * BATCH_EVERY_MS) / 1000), sending: sending.signal, running: running.signal };
  const adapters = fleet.machines.flatMap((machine) => [
    runGrpcAdapter(machine, mail, pace),
    machine.mode === "rabbitmq" && runAmqpAdapter(fleet.amqpUrl as string, machine, mail, pace),
  ]);
  const stopSampling = every(systemClock, durationMs / 200, () => inSecondHalf() && levels.sample());
  const mended = faults.run(sending.signal, inSecondHalf);
  await sleep(durationMs);
  sending.abort();
  stopSampling();
  await mended;
  say("all is mended; waiting for the backlogs");
  const mendedMs = performance.now();
  await until(() => book.reckon().missing.length === 0, { timeoutMs: drainMs, everyMs: 1000 }).catch(() => {});
  const drainedMs = performance.now() - mendedMs;
  running.abort();
  await Promise.all(adapters);

  const { counts, missing, broken } = book.reckon();
  const judged = durationMs >= SHORTEST_TO_JUDGE_MS;
  const totals = { ...counts, lost: missing.length, brokenPromises: broken.length };
  const sections = [
    table([["FAULT", "TIMES"], ...[...faults.counts].sort().map(([kind, count]) => [kind, String(count)])]),
    table([
      ["PROCESS OR SITE", "MEASURE", "THIRD QUARTER", "LAST QUARTER", judged ? "" : "(too short to judge)"],
      ...levels.judge().map(formatLevel),
    ]),
    table(Object.entries(totals).map(([name, count]) => [name.replace(/[A-Z]/g, " $&").toLowerCase(), grouped(count)])),
    [`The wait for the backlogs took ${formatDuration(drainedMs)}.`],
  ];
  console.log(sections.map((lines) => `\n${lines.join("\n")}`).join("\n"));
  const growing = judged ? levels.judge().filter(({ level }) => !level) : [];
  return [
    ...(counts.delivered === 0 ? ["nothing was delivered"] : []),
    ...broken,
    ...growing.map(({ name, measure }) => `the ${measure} of ${name} keeps growing`),
    ...missing.map((what) => `lost: ${what}`),
  ];
}

/** Shows where a backlog that did not drain is waiting. */
async function stateOf({ label, site }: Machine): Promise<object> {
  return { site: label, status: await site.status().then((status) => toJson(SiteStatusSchema, status), messageOf) };
}

async function chaos(options: Record<"for" | "drain" | "rate" | "seed", string> & { modes: Mode[] }): Promise<void> {
  const plan = {
    durationMs: parseDuration(options.for, "--for"),
    drainMs: parseDuration(options.drain, "--drain"),
    rate: parseCount(options.rate, "--rate", 1, 10_000),
    seed: parseCount(options.seed, "--seed", 0, 2 ** 31),
  };
  console.log(
    `Chaos for ${formatDuration(plan.durationMs)} with seed ${plan.seed}, in the modes ${options.modes.join(", ")}.`,
  );
  const mesh = new Mesh(SETTINGS);
  let fleet: Fleet | undefined;
  const close = () => Promise.all([mesh.close(), fleet?.brokers?.stop()]);
  // A frozen Router would not notice that this process has gone.
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => close().finally(() => process.exit(1)));
  try {
    fleet = await startFleet(mesh, options.modes);
    const problems = await torment(fleet, plan);
    if (problems.length === 0) return console.log("Passed: nothing was lost.");
    const file = join(tmpdir(), `fairlead-chaos-${plan.seed}.jsonl`);
    const logs = fleet.machines.flatMap(({ label, site }) => site.logs.map((line) => ({ ...line, site: label })));
    const states = await Promise.all(fleet.machines.map(stateOf));
    writeFileSync(file, [...problems, ...states, ...logs].map((line) => `${JSON.stringify(line)}\n`).join(""));
    console.log(
      `FAILED:\n${problems.slice(0, MOST_PROBLEMS_SHOWN).join("\n")}\nAll ${problems.length} problems and the sites' status and logs are in ${file}.`,
    );
    process.exitCode = 1;
  } finally {
    await close();
  }
}

await new Command("npm run chaos --")
  .description(
    "Breaks a fleet of real processes at random, and checks that all that was accepted arrives. Exits 1 if not.",
  )
  .option("--for <DURATION>", "how long the traffic and the faults last", "20m")
  .addOption(
    new Option("--modes <MODE...>", "vessels are embedded; rabbitmq is for Central, and cluster for the cloud")
      .choices(MODES)
      .default(MODES),
  )
  .option("--rate <N>", "messages a second from each sender", "25")
  .option("--drain <DURATION>", "how long the backlogs may take afterwards", "3m")
  .option("--seed <N>", "chooses the messages and the faults", String(Date.now() % 1_000_000))
  .action(chaos)
  .parseAsync()
  .catch((error) => {
    console.error(error instanceof FairleadError ? `error: ${error.message}` : error);
    // Brokers that did start end with this process.
    process.exit(error instanceof FairleadError ? 2 : 1);
  });
