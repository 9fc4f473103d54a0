import { sleep } from "../../lib/clock.ts";
import { messageOf } from "../../lib/errors.ts";
import type { Relay } from "../../lib/relay/relay.ts";
import { isAlive } from "../../test/support/index.ts";
import type { Book } from "./book.ts";
import type { Dice } from "./dice.ts";
import type { Fleet, Machine } from "./fleet.ts";

export const PROCESSES = ["router", "registry", "feedback"] as const;

interface Fault {
  kind: string;
  /** What it holds until it is over, so that two faults never undo each other. */
  on: string;
  weight: number;
  run(): Promise<void>;
}

/** Breaks things at random, several at a time, and mends each after a while. */
export class Faults {
  readonly counts = new Map<string, number>();
  readonly #running = new Map<string, Promise<void>>();

  constructor(
    private readonly fleet: Fleet,
    private readonly dice: Dice,
    private readonly book: Book,
    private readonly say: (line: string) => void,
  ) {}

  /** Resolves once `signal` has aborted and everything is mended. */
  async run(signal: AbortSignal, spareWatched: () => boolean): Promise<void> {
    while (!signal.aborted) {
      this.#reviveCrashed();
      const free = this.#possible(spareWatched()).filter(({ on }) => !this.#running.has(on));
      if (free.length > 0) this.#begin(this.dice.pick(free.flatMap((fault) => Array<Fault>(fault.weight).fill(fault))));
      await sleep(this.dice.between(1000, 5000), signal);
    }
    await Promise.all(this.#running.values());
    this.#reviveCrashed();
    await Promise.all(this.#running.values());
  }

  #begin({ kind, on, run }: Omit<Fault, "weight">): void {
    this.say(`${on}: ${kind}`);
    this.counts.set(kind, (this.counts.get(kind) ?? 0) + 1);
    const done = run().catch((error) =>
      this.book.complain(`${on} did not recover from "${kind}": ${messageOf(error)}`),
    );
    this.#running.set(
      on,
      done.finally(() => this.#running.delete(on)),
    );
  }

  #reviveCrashed(): void {
    for (const { label, site } of this.fleet.machines) {
      const name = this.#running.has(label) ? undefined : PROCESSES.find((each) => !isAlive(site.pid(each)));
      if (name === undefined) continue;
      const lastWords = site.logs.findLast((line) => line.name === name);
      this.book.complain(`the ${name} of ${label} died by itself: ${JSON.stringify(lastWords)}`);
      this.#begin({ kind: "restart after a crash", on: label, run: () => site.restart(name) });
    }
  }

  #possible(spareWatched: boolean): Fault[] {
    const { machines, relays, brokers } = this.fleet;
    const faults = [
      ...machines.flatMap((machine) => this.#ofMachine(machine, spareWatched && machine.watched)),
      ...[...relays].flatMap(([name, relay]) => this.#ofLink(`the link of ${name}`, relay)),
    ];
    if (brokers === undefined) return faults;
    const node = this.dice.pick(brokers.nodes);
    const run = () =>
      this.#during(
        () => node.kill(),
        8000,
        () => node.start(),
      );
    return [...faults, { kind: "kill -9 a broker", on: "RabbitMQ", weight: 3, run }];
  }

  #ofMachine({ label: on, site, mode }: Machine, spared: boolean): Fault[] {
    const signal = (name: NodeJS.Signals) => () => process.kill(site.pid("router"), name);
    const run = () => this.#during(signal("SIGSTOP"), 8000, signal("SIGCONT"));
    const freeze = { kind: "freeze the Router", on, weight: 1, run };
    if (spared) return [freeze];
    const kill = (kind: string, weight: number, end: () => Promise<unknown>): Fault => {
      return { kind, on, weight, run: () => this.#during(end, 4000, () => site.start()) };
    };
    return [
      freeze,
      kill("kill -9 the Router", 4, () => site.kill("router")),
      kill("kill -9 the Registry", 1, () => site.kill("registry")),
      kill("kill -9 Feedback", 1, () => site.kill("feedback")),
      kill("kill -9 a whole site", 1, () => site.kill()),
      kill("lose a machine with its disk", mode === "cluster" ? 2 : 0, () =>
        site.kill().then(() => site.remove("data")),
      ),
    ];
  }

  #ofLink(on: string, relay: Relay): Fault[] {
    const outage = (begin: () => void) => () => this.#during(begin, 20_000, () => relay.restore());
    return [
      // The cut is not awaited: a link that carries nothing more would never reach it.
      { kind: "cut a link", on, weight: 3, run: async () => void relay.cutAfter(this.dice.between(1, 20_000)) },
      {
        kind: "leave a link half open",
        on,
        weight: 1,
        run: async () => relay.silence(this.dice.pick(["up", "down", "both"])),
      },
      { kind: "refuse a link's dials", on, weight: 1, run: outage(() => relay.refuse()) },
      { kind: "swallow a link's dials", on, weight: 1, run: outage(() => relay.blackhole()) },
    ];
  }

  async #during(begin: () => unknown, longestMs: number, end: () => unknown): Promise<void> {
    const lastsMs = this.dice.between(0, longestMs);
    await begin();
    await sleep(lastsMs);
    await end();
  }
}
