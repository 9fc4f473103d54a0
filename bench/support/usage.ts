// What a process costs, read from Linux's /proc, so that every product is measured in the same way.
import { readdirSync, readFileSync, writeFileSync } from "node:fs";

const TICKS_PER_SECOND = 100;

/** Processor time so far, user and system, of all its threads. */
export function cpuSeconds(pid: number): number {
  const fields = readFileSync(`/proc/${pid}/stat`, "utf8").split(") ").at(-1)?.split(" ") ?? [];
  return (Number(fields[11]) + Number(fields[12])) / TICKS_PER_SECOND;
}

/** The most resident memory that it has had. A megabyte is 1,000,000 bytes. */
export function peakMegabytes(pid: number): number {
  return megabytes(`/proc/${pid}/status`, "VmHWM");
}

export function residentMegabytes(pid: number): number {
  return megabytes(`/proc/${pid}/status`, "VmRSS");
}

export function resetPeak(pid: number): void {
  writeFileSync(`/proc/${pid}/clear_refs`, "5");
}

/** Its proportional set size: resident memory, with each shared page divided among those who share it. */
export function proportionalMegabytes(pid: number): number {
  return megabytes(`/proc/${pid}/smaps_rollup`, "Pss");
}

/** What processes of one program would take with no other beside them: each one's own memory, and its files once. */
export function aloneMegabytes(pids: readonly number[]): number {
  const each = (field: string): number[] => pids.map((pid) => megabytes(`/proc/${pid}/status`, field));
  return sum(each("RssAnon")) + Math.max(...each("RssFile"));
}

/** The process and all its descendants. */
export function processTree(pid: number): number[] {
  const children = readdirSync(`/proc/${pid}/task`).flatMap(
    (task) => readFileSync(`/proc/${pid}/task/${task}/children`, "utf8").match(/\d+/g) ?? [],
  );
  return [pid, ...children.flatMap((child) => processTree(Number(child)))];
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

function megabytes(path: string, field: string): number {
  return (Number(new RegExp(`^${field}:\\s+(\\d+) kB`, "m").exec(readFileSync(path, "utf8"))?.[1]) * 1024) / 1e6;
}
