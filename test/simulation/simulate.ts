import { LONGEST_FAULT_MS, mend, scheduleFaults } from "./faults.ts";
import { Broken } from "./judge.ts";
import type { Life, Machine } from "./machine.ts";
import { World } from "./world.ts";

const STORM_MS = 15_000;
const DRAIN_WITHIN_MS = 15 * 60_000;

export interface Run {
  seed: number;
  /** Messages whose senders were told that they were accepted. */
  accepted: number;
  broken: Broken | undefined;
  /** What was broken and how it came about; with "all", everything that happened. */
  tell(all?: "all"): string;
}

/** Runs a fleet through one seed's traffic and faults, then lets it drain. The same seed gives the same run. */
export async function simulate(seed: number, tamper?: (life: Life, machine: Machine) => void): Promise<Run> {
  const world = new World(seed, tamper);
  const { time, chance, judge, story, machines } = world;
  for (const machine of machines) machine.start();
  for (let count = chance.between(6, 20); count > 0; count--) {
    time.after(chance.between(0, STORM_MS), () => world.adapters.startSender());
  }
  scheduleFaults(world, STORM_MS);
  try {
    await time.run(STORM_MS + LONGEST_FAULT_MS + 1);
    mend(world);
    // What is sent from now on finds the links as the faults have left them.
    for (let count = 0; count < 3; count++) world.adapters.startSender();
    await time.run(10_000);
    const untilMs = time.nowMs + DRAIN_WITHIN_MS;
    while (leftovers(world).length > 0 && time.nowMs < untilMs && judge.broken === undefined) await time.run(2000);
    const left = leftovers(world);
    if (left.length > 0) judge.broken ??= new Broken("drain", `after the faults, ${left.join("; ")}`);
    judge.close();
  } finally {
    world.close();
    await time.run(0);
    for (const { db } of machines) db.close();
  }
  const { broken, letters } = judge;
  const verdict = `Seed ${seed}: ${broken === undefined ? "every promise held" : `${broken.promise}: ${broken.message}`}`;
  return {
    seed,
    accepted: letters.filter(({ answer }) => typeof answer === "string").length,
    broken,
    tell: (all) => `${verdict}\n${story.tell(all ?? broken?.numbers ?? [])}\n${verdict}`,
  };
}

/** What keeps the fleet from being at rest. It reads the tables, so that wrong counters cannot hide anything. */
function leftovers({ machines }: World): string[] {
  return machines.flatMap(({ name, db, life: { router } }) => {
    const count = (table: string) => db.prepare(`SELECT count(*) FROM ${table}`).pluck().get() as number;
    const { store, links } = router;
    const partials = store.facts.names("held ").filter((mark) => store.facts.get(mark).partial !== undefined).length;
    const queues = [...store.lanes.queues()].filter((queue) => store.depth(queue) + store.bytes(queue) > 0);
    return [
      ...queues.map((queue) => `${store.depth(queue)} wait in ${queue}`),
      ...links.all().flatMap((link) => (link.session === undefined ? `the link to ${link.key} is down` : [])),
      ...(queues.length === 0 && count("entries") > 0 ? ["uncounted entries are left"] : []),
      ...(queues.length === 0 && count("blobs") !== partials ? ["bodies are left that nothing holds"] : []),
    ].map((text) => `at ${name} ${text}`);
  });
}
