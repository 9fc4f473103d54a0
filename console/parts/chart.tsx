import type { VNode } from "preact";
import { useEffect, useRef } from "preact/hooks";
import type uPlot from "uplot";
import { useCell } from "../data/cell.ts";
import { useQuery } from "../data/query.ts";
import { theme } from "../data/theme.ts";
import { NOTHING, utc } from "../model/format.ts";
import { Loaded } from "./states.tsx";

export interface ChartProps {
  label: string;
  timesMs: number[];
  /** The spans in which the link was down are shaded. */
  down: boolean[];
  /** A null leaves a gap. */
  series: { label: string; values: (number | null)[] }[];
  format(value: number): string;
  /** Ticks fall on powers of two, as sizes in KiB need. */
  binary?: boolean;
}

const HEIGHT = 200;
const POWERS_OF_TWO = Array.from({ length: 40 }, (_, power) => 2 ** power);
const WHOLE_STEPS = Array.from({ length: 12 }, (_, power) => [1, 2, 5].map((step) => step * 10 ** power)).flat();

/** A plot over time. uPlot is a quarter of the console's weight, so it is fetched when a plot is first shown. */
export function Chart(props: ChartProps): VNode {
  const library = useQuery("uplot", () => import("uplot"));
  return (
    <Loaded query={library} what="the plot">
      {(loaded) => <Plot {...props} Library={loaded.default} />}
    </Loaded>
  );
}

function Plot({ Library, ...props }: ChartProps & { Library: typeof uPlot }): VNode {
  const frame = useRef<HTMLElement>(null);
  const plot = useRef<uPlot>(null);
  const latest = useRef(props);
  latest.current = props;
  const data = (): uPlot.AlignedData => [latest.current.timesMs, ...latest.current.series.map(({ values }) => values)];

  useEffect(() => {
    const element = frame.current;
    if (element === null) return;
    const drawn = new Library(optionsOf(element, Library, latest), data(), element);
    plot.current = drawn;
    const resizes = new ResizeObserver(() => drawn.setSize({ width: element.clientWidth, height: HEIGHT }));
    resizes.observe(element);
    return () => {
      resizes.disconnect();
      drawn.destroy();
    };
  }, [useCell(theme)]);
  useEffect(() => plot.current?.setData(data()), [props.timesMs]);

  return <figure class="chart" ref={frame} aria-label={props.label} />;
}

function optionsOf(element: HTMLElement, Library: typeof uPlot, latest: { current: ChartProps }): uPlot.Options {
  const style = getComputedStyle(element);
  const colour = (name: string): string => style.getPropertyValue(`--${name}`).trim();
  const { series, format, binary } = latest.current;
  const axis = { stroke: colour("muted"), font: `12px ${style.fontFamily}`, ticks: { show: false } };
  const shadeDown = (plot: uPlot): void => {
    const { timesMs, down } = latest.current;
    const x = (index: number): number =>
      Math.round(plot.valToPos(timesMs[Math.min(index, timesMs.length - 1)] ?? 0, "x", true));
    plot.ctx.save();
    plot.ctx.fillStyle = colour("bad-wash");
    down.forEach((isDown, index) => {
      if (isDown) plot.ctx.fillRect(x(index), plot.bbox.top, x(index + 1) - x(index), plot.bbox.height);
    });
    plot.ctx.restore();
  };
  return {
    width: element.clientWidth,
    height: HEIGHT,
    ms: 1,
    tzDate: (ms) => Library.tzDate(new Date(ms), "Etc/UTC"),
    cursor: { y: false, drag: { x: false }, sync: { key: "link" } },
    scales: { y: { range: (_plot, _least, top) => [0, Math.max(top * 1.1, 4)] } },
    hooks: { drawClear: [shadeDown] },
    axes: [
      {
        ...axis,
        size: 28,
        space: 80,
        grid: { show: false },
        values: (_plot, ticks, _axis, _space, stepMs) =>
          ticks.map((ms) => utc(ms).slice(11, stepMs < 60_000 ? 19 : 16)),
      },
      {
        ...axis,
        size: 76,
        incrs: binary ? POWERS_OF_TWO : WHOLE_STEPS,
        grid: { stroke: colour("line"), width: 1 },
        values: (_plot, ticks) => ticks.map(format),
      },
    ],
    series: [
      { label: "UTC", value: (_plot, ms) => (ms === null ? "now" : utc(ms).slice(11, 19)) },
      ...series.map(({ label }, index): uPlot.Series => {
        const stroke = colour(`series-${index + 1}`);
        const shown = (value?: number | null): string => (typeof value === "number" ? format(value) : NOTHING);
        return {
          label,
          stroke,
          fill: `${stroke}1a`,
          width: 2,
          points: { show: false },
          value: (_plot, value, _series, at) =>
            shown(at === null ? latest.current.series[index]?.values.at(-1) : value),
        };
      }),
    ],
  };
}
