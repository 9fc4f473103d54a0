import { Adapters } from "./adapters.ts";
import { Chance } from "./chance.ts";
import { Judge } from "./judge.ts";
import { type Life, Machine } from "./machine.ts";
import { Path, type Profile } from "./network.ts";
import { Story } from "./story.ts";
import { Time } from "./time.ts";

const PROFILES: Profile[] = [
  { name: "lan", oneWayMs: 1, bytesPerSecond: 1e8 },
  { name: "leo", oneWayMs: 25, bytesPerSecond: 2.5e6 },
  { name: "vsat", oneWayMs: 300, bytesPerSecond: 64_000 },
  { name: "iridium", oneWayMs: 750, bytesPerSecond: 2750 },
];

/** Every site has `app`, which is never edited, and `spare`, which comes and goes. */
export function adapter(name: string, fields: object = {}) {
  const broadcast = { enable: name !== "spare", topics: ["news.#", "news.*"] };
  return { name, direct: { enable: true, enableFeedback: true }, broadcast, ...fields };
}

/** A cloud and two tenants, whose vessels and adapters have the same names. */
export class World {
  readonly time = new Time();
  readonly story = new Story(this.time);
  readonly chance: Chance;
  readonly machines: Machine[] = [];
  readonly judge = new Judge(this);
  readonly adapters = new Adapters(this);
  /** The faults have stopped, and the adapters behave. */
  calm = false;

  constructor(
    seed: number,
    /** Changes each Router as it starts. */
    private readonly tamper: (life: Life, machine: Machine) => void = () => {},
  ) {
    this.chance = new Chance(seed);
    const all = { tenants: ["*"] };
    const cloud = this.#add("", "cloud", {
      adapters: [adapter("app", all), adapter("spare", all), adapter("for-b", { tenants: ["b"] })],
      tenants: [{ id: "a" }, { id: "b" }],
    });
    for (const [fleet, imos] of Object.entries({ a: ["1", "2"], b: ["1"] })) {
      const adapters = () => [adapter("app"), adapter("spare")];
      const central = this.#add(
        fleet,
        "central",
        { adapters: adapters(), vessels: imos.map((imo) => ({ imo })) },
        cloud,
      );
      for (const imo of imos) this.#add(fleet, `vessel:${imo}`, { adapters: adapters() }, central);
    }
  }

  started(machine: Machine, life: Life): void {
    this.tamper(life, machine);
    this.judge.watch(machine, life);
    life.clock.after(1, () => this.adapters.attach(machine, life));
  }

  close(): void {
    for (const machine of this.machines) machine.crash(true);
  }

  #add(fleet: string, site: string, registrations: Machine["registrations"], above?: Machine): Machine {
    const { chance } = this;
    const machine = new Machine(this, fleet, site, registrations, {
      heartbeat: chance.pick(["2s", "4s"]),
      redial: "3s",
      linger: chance.pick(["0", "50ms", "400ms"]),
      retryBackoff: "200ms",
      maxAttempts: "3",
      drainTimeout: "3s",
      // A clock that steps a day while its machine is off would end the default window.
      idempotencyWindow: "365d",
      maxBody: chance.oneIn(8) ? "8KiB" : "1MiB",
      maxDepth: chance.oneIn(10) ? "4" : "1000",
      quota: chance.oneIn(8) ? "96KiB" : "1GiB",
    });
    const profile = chance.pick(site === "central" ? PROFILES.slice(0, 3) : PROFILES);
    if (above !== undefined) machine.above = { machine: above, path: new Path(this.time, profile) };
    this.machines.push(machine);
    return machine;
  }
}
