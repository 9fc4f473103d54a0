import { DAY_MS } from "../../lib/units.ts";
import type { Machine } from "./machine.ts";
import { adapter, type World } from "./world.ts";

/** Begins a fault on a machine, says what it is, and returns what ends it. */
type Fault = (world: World, machine: Machine, say: (text: string) => void) => (() => void) | undefined;

const cut: Fault = (_world, { above }, say) => {
  if (above === undefined) return undefined;
  say(`its ${above.path.profile.name} link is cut`);
  above.path.state = "cut";
  above.path.cut();
  return () => Object.assign(above.path, { state: "open" });
};

const silence: Fault = ({ chance }, { above }, say) => {
  if (above === undefined) return undefined;
  const oneWay = chance.oneIn(2);
  say(`its ${above.path.profile.name} link goes silent${oneWay ? " in some directions" : ""}`);
  above.path.state = oneWay ? "open" : "silent";
  above.path.silence(() => !oneWay || chance.oneIn(2));
  return () => Object.assign(above.path, { state: "open" });
};

const crash: Fault = ({ chance }, machine, say) => {
  const powerCut = chance.oneIn(2);
  say(powerCut ? "it loses power" : "its Router is killed");
  machine.crash(powerCut);
  return () => machine.start();
};

const crashAtCommit: Fault = (world, machine, say) => {
  const { chance, time } = world;
  const after = chance.oneIn(2);
  const sprung = () => {
    say(`its Router is killed just ${after ? "after" : "before"} a commit`);
    machine.crash(chance.oneIn(2));
    if (chance.oneIn(2)) crashAtCommit(world, machine, say);
    time.after(chance.pick([1, 500, 3000]), () => machine.start());
  };
  machine.trap = { commits: chance.between(2, 6), after, sprung };
  return undefined;
};

const fullDisk: Fault = ({ chance }, machine, say) => {
  say("its disk fills");
  machine.fillDisk(chance.pick([0, 0, 2, 6]));
  return () => machine.fillDisk(undefined);
};

const restore: Fault = ({ chance, judge }, machine, say) => {
  const copy = chance.oneIn(3) ? undefined : machine.db.serialize();
  if (copy !== undefined) say("its store is copied");
  return () => {
    say(copy === undefined ? "its store is wiped" : "its store is restored from that copy");
    machine.crash(chance.oneIn(2));
    machine.restore(copy);
    judge.restored(machine);
    machine.start();
  };
};

const clockStep: Fault = ({ chance, judge, time }, machine, say) => {
  const stepMs = chance.pick([DAY_MS, -DAY_MS, 400 * DAY_MS, -(machine.wallOffsetMs + time.nowMs)]);
  say(`its clock steps by ${stepMs / 1000} s`);
  machine.wallOffsetMs = Math.max(-time.nowMs, machine.wallOffsetMs + stepMs);
  judge.clockStepped(machine);
  return undefined;
};

const removeAdapter: Fault = ({ chance }, machine, say) => {
  const { registrations } = machine;
  const tenants = machine.site === "cloud" ? ["*"] : [];
  const edit = (...spare: object[]) => {
    registrations.adapters = [...registrations.adapters.filter(({ name }) => name !== "spare"), ...spare];
    machine.register();
  };
  const deleted = chance.oneIn(2);
  say(`the file of spare is ${deleted ? "deleted" : "edited to disable it"}`);
  edit(...(deleted ? [] : [adapter("spare", { tenants, direct: { enable: false } })]));
  return () => edit(adapter("spare", { tenants }));
};

const removeSite: Fault = ({ judge }, machine, say) => {
  const above = machine.above?.machine;
  if (above === undefined) return undefined;
  const [list, key, id] =
    above.site === "cloud" ? ["tenants", "id", machine.fleet] : ["vessels", "imo", machine.site.slice(7)];
  const edit = (...own: object[]) => {
    above.registrations[list] = [...above.registrations[list].filter((each) => each[key] !== id), ...own];
    above.register();
  };
  say(`its file at ${above.name} is deleted`);
  judge.unregistered(machine);
  edit();
  return () => edit({ [key]: id });
};

const hold: Fault = ({ chance }, machine, say) => {
  const limits = chance.pick([{ paused: true }, { dailyBudget: 1 }, { rateCap: 2000 }]);
  say(`an operator sets ${JSON.stringify(limits)} on its links`);
  for (const link of machine.life?.router.links.all() ?? []) link.override(limits).catch(() => {});
  return undefined;
};

const FAULTS = [
  cut,
  cut,
  silence,
  crash,
  crashAtCommit,
  crashAtCommit,
  fullDisk,
  restore,
  clockStep,
  removeAdapter,
  removeSite,
  hold,
];

export const LONGEST_FAULT_MS = 12_000;

/** Each run has only some kinds of fault, so that the rare ones meet, and the drastic do not hide the subtle. */
export function scheduleFaults(world: World, withinMs: number): void {
  const { chance, time, machines, story } = world;
  const kinds = [cut, ...FAULTS.filter(() => chance.oneIn(2))];
  for (let count = chance.between(2, 24); count > 0; count--) {
    time.after(chance.between(0, withinMs), () => {
      const machine = chance.pick(machines);
      const end = chance.pick(kinds)(world, machine, (text) => story.fault(`${machine.name}: ${text}`));
      if (end !== undefined) time.after(chance.pick([1, 200, 2000, 6000, LONGEST_FAULT_MS]), end);
    });
  }
}

/** Ends the faults that do not end by themselves. */
export function mend(world: World): void {
  world.calm = true;
  world.story.fault("none from here on");
  for (const machine of world.machines) {
    machine.trap = undefined;
    machine.start();
    for (const link of machine.life.router.links.all()) void link.override({});
  }
}
