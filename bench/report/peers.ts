import type { Results } from "../framework/results.ts";
import { formatNumber, median, type Row } from "../framework/row.ts";
import { markdownTable } from "./figures.ts";

/** A contest's rows are named `Figure: contender`. */
const CONTENDER = /^(.+): ((?:Fairlead|NATS|Shovel)[^÷]*)$/;

/** Every figure in which a peer did better than Fairlead did on the same job. */
export function peerWins(results: Results): string {
  const lines = Object.entries(results).flatMap(([name, { rows }]) =>
    rows.flatMap((theirs) => {
      const [, figure, peer = "Fairlead"] = CONTENDER.exec(theirs.name) ?? [];
      const named = (contender: string): Row | undefined => rows.find((row) => row.name === `${figure}: ${contender}`);
      const ours = named("Fairlead, AMQP") ?? named("Fairlead");
      if (ours === undefined || peer.startsWith("Fairlead") || !isBetter(theirs, ours)) return [];
      return [[`[${name}](#${name})`, String(figure), peer, show(theirs), show(ours)]];
    }),
  );
  if (lines.length === 0) return "No peer was ahead in any figure.";
  return markdownTable([["Case", "Figure", "Peer", "The peer's", "Fairlead's"], ...lines]);
}

function isBetter(row: Row, than: Row): boolean {
  const lead = median(row.samples) - median(than.samples);
  return row.unit === "msg/s" ? lead > 0 : lead < 0;
}

function show({ samples, unit }: Row): string {
  return `${formatNumber(median(samples))} ${unit}`;
}
