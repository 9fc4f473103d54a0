/** A bound on a figure. `below` and `above` are strict. */
export type Target = { atMost: number } | { atLeast: number } | { below: number } | { above: number };

/** One measured figure. */
export interface Row {
  name: string;
  unit: string;
  /** Every measurement taken. The figure is their median, and the spread their least and most. */
  samples: number[];
  target?: Target;
  /** What a reader needs to know to judge the figure. */
  note?: string;
}

export function row(name: string, unit: string, samples: number | number[], target?: Target, note?: string): Row {
  const all = [samples].flat();
  if (all.length === 0 || !all.every(Number.isFinite)) throw new Error(`"${name}" was not measured: [${all}]`);
  return { name, unit, samples: all, target, note };
}

/** The value below which `share` of the samples lie, interpolated. */
export function quantile(samples: readonly number[], share: number): number {
  const sorted = samples.toSorted((a, b) => a - b);
  const place = (sorted.length - 1) * share;
  const [low = Number.NaN, high = Number.NaN] = [sorted[Math.floor(place)], sorted[Math.ceil(place)]];
  return low + (high - low) * (place % 1);
}

export function median(samples: readonly number[]): number {
  return quantile(samples, 0.5);
}

/** One figure of each run. */
export function column<Run, Key extends keyof Run>(runs: readonly Run[], key: Key): Run[Key][] {
  return runs.map((run) => run[key]);
}

/** Divides run by run, so that a ratio compares figures taken under the same conditions. */
export function ratios(dividends: readonly number[], divisors: readonly number[]): number[] {
  return dividends.length === divisors.length
    ? dividends.map((value, run) => value / (divisors[run] as number))
    : dividends.map((value) => value / median(divisors));
}

export function verdict({ samples, target }: Row): "met" | "MISSED" | "" {
  if (target === undefined) return "";
  const figure = median(samples);
  const met =
    "atMost" in target
      ? figure <= target.atMost
      : "atLeast" in target
        ? figure >= target.atLeast
        : "below" in target
          ? figure < target.below
          : figure > target.above;
  return met ? "met" : "MISSED";
}

/** Whole numbers in full, and others to three significant digits. */
export function formatNumber(value: number): string {
  return value.toLocaleString(
    "en-US",
    Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 },
  );
}

const SIGNS: Record<string, string> = { atMost: "≤", atLeast: "≥", below: "<", above: ">" };

export const COLUMNS = ["Figure", "Median", "Spread", "Target", "Result"];

/** A row as text, under COLUMNS. */
export function cells(each: Row): string[] {
  const { name, unit, samples, target = {} } = each;
  const spread = `${formatNumber(Math.min(...samples))} to ${formatNumber(Math.max(...samples))} (${samples.length})`;
  return [
    name,
    `${formatNumber(median(samples))} ${unit}`.trim(),
    samples.length > 1 ? spread : "one run",
    Object.entries<number>(target)
      .map(([kind, bound]) => `${SIGNS[kind]} ${formatNumber(bound)}`)
      .join(),
    verdict(each),
  ];
}
