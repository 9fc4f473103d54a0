import { invalid, quote } from "./errors.ts";

export const KIB = 1024;
export const MIB = 1024 * KIB;
export const GIB = 1024 * MIB;
export const DAY_MS = 86_400_000;

const DURATIONS = new Map(Object.entries({ ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: DAY_MS }));
const SIZES = new Map(Object.entries({ "": 1, b: 1, kb: 1e3, mb: 1e6, gb: 1e9, kib: KIB, mib: MIB, gib: GIB }));

function scale(text: string, units: Map<string, number>): number | undefined {
  const [, number, unit] = /^(\d+(?:\.\d+)?) ?([a-z]*)$/.exec(text.trim().toLowerCase()) ?? [];
  const value = Math.round(Number(number) * (Number(number) === 0 && unit === "" ? 0 : Number(units.get(unit ?? ""))));
  return Number.isSafeInteger(value) ? value : undefined;
}

/** Reads `500ms`, `30s`, `5m`, `2h` or `7d` as milliseconds. */
export function parseDuration(text: string, field: string): number {
  const ms = scale(text, DURATIONS);
  if (ms === undefined) throw invalid(field, `${quote(text)} is not a duration; write 500ms, 30s, 5m, 2h or 7d`);
  return ms;
}

/** Reads `512`, `64kB` or `16MiB` as bytes. */
export function parseBytes(text: string, field: string): number {
  const bytes = scale(text, SIZES);
  if (bytes === undefined) throw invalid(field, `${quote(text)} is not a size; write 512, 64kB, 16MiB or 2GB`);
  return bytes;
}

export function parseCount(text: string, field: string, least = 1, most = Number.MAX_SAFE_INTEGER): number {
  const count = /^\d+$/.test(text) ? Number(text) : Number.NaN;
  if (count >= least && count <= most) return count;
  const range = most === Number.MAX_SAFE_INTEGER ? `of ${least} or more` : `from ${least} to ${most}`;
  throw invalid(field, `${quote(text)} is not a whole number ${range}`);
}

export function formatBytes(bytes: number): string {
  const units = [
    [GIB, "GiB"],
    [MIB, "MiB"],
    [KIB, "KiB"],
  ] as const;
  const [size, unit] = units.find(([least]) => Math.abs(bytes) >= least) ?? [1, "B"];
  return `${Number((bytes / size).toFixed(size === 1 ? 0 : 1))} ${unit}`;
}

/** A limit as a person would have typed it, with nothing rounded away. */
export function exactBytes(amount: number | bigint): string {
  const units = Object.entries({ GiB: GIB, GB: 1e9, MiB: MIB, MB: 1e6, kB: 1e3, KiB: KIB });
  const [unit, size] = units.find(([, each]) => Number(amount) % each === 0) ?? ["B", 1];
  return `${Number(amount) / size} ${unit}`;
}

export function formatDuration(ms: number): string {
  const units = [
    [DAY_MS, "d"],
    [3_600_000, "h"],
    [60_000, "min"],
    [1000, "s"],
  ] as const;
  const [size, unit] = units.find(([least]) => ms >= least) ?? [1, "ms"];
  return `${Number((ms / size).toFixed(size === 1 ? 0 : 1))} ${unit}`;
}
