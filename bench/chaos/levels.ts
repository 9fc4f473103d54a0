import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { formatBytes, KIB, MIB } from "../../lib/units.ts";
import { PROCESSES } from "./faults.ts";
import type { Machine } from "./fleet.ts";

/** Growth within a fifth, plus this much, is noise: a heap between collections, a backlog after an outage. */
const SLACK = { memory: 16 * MIB, handles: 8, disk: 16 * MIB };
type Measure = keyof typeof SLACK;

export interface Level {
  name: string;
  measure: Measure;
  /** The medians of the earlier and the later half of the samples. */
  before: number;
  after: number;
  level: boolean;
}

export function levelOf(name: string, measure: Measure, samples: number[]): Level {
  const half = Math.ceil(samples.length / 2);
  const [before, after] = [median(samples.slice(0, half)), median(samples.slice(-half))];
  return { name, measure, before, after, level: after <= 1.2 * before + SLACK[measure] };
}

export function formatLevel({ name, measure, before, after, level }: Level): string[] {
  const format = measure === "handles" ? String : formatBytes;
  return [name, measure, format(before), format(after), level ? "level" : "GROWING"];
}

/** The memory and file handles of the watched machines' processes, and the size of their data folders. Linux only. */
export class Levels {
  readonly #series = new Map<string, { name: string; measure: Measure; samples: number[] }>();

  constructor(private readonly machines: Machine[]) {}

  sample(): void {
    for (const { label, mode, site } of this.machines.filter(({ watched }) => watched)) {
      this.#add(`${label} (${mode})`, "disk", () => folderBytes(join(site.root, "data")));
      for (const name of PROCESSES) {
        const folder = `/proc/${site.pid(name)}`;
        const resident = () => KIB * Number(/VmRSS:\s*(\d+)/.exec(readFileSync(`${folder}/status`, "utf8"))?.[1]);
        this.#add(`${label} ${name}`, "memory", resident);
        this.#add(`${label} ${name}`, "handles", () => readdirSync(`${folder}/fd`).length);
      }
    }
  }

  judge(): Level[] {
    return [...this.#series.values()].map(({ name, measure, samples }) => levelOf(name, measure, samples));
  }

  #add(name: string, measure: Measure, read: () => number): void {
    const series = this.#series.get(name + measure) ?? { name, measure, samples: [] };
    this.#series.set(name + measure, series);
    try {
      const value = read();
      if (Number.isFinite(value)) series.samples.push(value);
    } catch {
      // It is still down from a fault of the first half. With no sample at all it does not count as level.
    }
  }
}

function folderBytes(folder: string): number {
  const sizes = readdirSync(folder, { recursive: true, encoding: "utf8" }).map(
    (file) => statSync(join(folder, file)).size,
  );
  return sizes.reduce((sum, size) => sum + size, 0);
}

function median(values: number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)] ?? Number.NaN;
}
