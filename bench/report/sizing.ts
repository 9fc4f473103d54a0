import { invalid } from "../../lib/errors.ts";
import type { Results } from "../framework/results.ts";
import { median } from "../framework/row.ts";
import { markdownTable } from "./figures.ts";

const MEASURED_VESSELS = 1000;
const FLEETS = [100, 1000, 10_000];
const LIVE_PER_SECOND = 26;
const DAY_SECONDS = 86_400;

/** The costs that the `fleet` case measured, scaled in proportion to other sizes of fleet. */
export function sizing({ fleet }: Results): string {
  const figure = (name: string): number => {
    const found = fleet?.rows.find((row) => row.name === name);
    if (found === undefined) throw invalid("results", `"${name}" is not in them; run the case fleet to its end`);
    return median(found.samples);
  };
  const estimate = (what: string, unit: string, perVessel: number): string[] => [
    what,
    ...FLEETS.map(
      (vessels) => `${(vessels * perVessel).toLocaleString("en-US", { maximumSignificantDigits: 2 })} ${unit}`,
    ),
  ];
  const [live, backlog] = ["Live traffic", "Backlogs"].map(
    (kind) => figure(`${kind}: the Router's processor time`) / 1e6,
  );
  return markdownTable([
    ["Estimate", ...FLEETS.map((vessels) => `${vessels.toLocaleString("en-US")} vessels`)],
    estimate("Memory for quiet links", "GB", figure("Memory for a link that has carried nothing") / 1e6),
    estimate("Memory for busy links", "GB", figure("Memory for a link that has carried data both ways") / 1e6),
    estimate("Processor, idle", "cores", figure("Central's processes, idle") / 100 / MEASURED_VESSELS),
    estimate(`Processor, each sending ${LIVE_PER_SECOND} a second`, "cores", LIVE_PER_SECOND * Number(live)),
    estimate(
      "Processor time to link them all after a restart",
      "s",
      figure("The Router's processor time for that") / MEASURED_VESSELS,
    ),
    estimate(
      "Processor time to take a day's backlog from each",
      "h",
      (DAY_SECONDS * LIVE_PER_SECOND * Number(backlog)) / 3600,
    ),
    estimate(
      "Store for one waiting broadcast, beside its body",
      "MB",
      figure("A broadcast of 5 bytes: store growth for each vessel") / 1e6,
    ),
  ]);
}
