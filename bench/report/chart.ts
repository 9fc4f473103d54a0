import { formatNumber, median, type Row } from "../framework/row.ts";

export interface Panel {
  title: string;
  bars: { label: string; row: Row }[];
}

const WIDTH = 760;
const BARS_LEFT = 170;
const LONGEST_BAR = 480;
const LINE = 22;

/** Panels of horizontal bars from zero. A bar is a median, and its whisker the spread. */
export function chart(panels: Panel[]): string {
  const parts: string[] = [];
  let y = 8;
  for (const { title, bars } of panels.filter((panel) => panel.bars.length > 0)) {
    y += LINE;
    parts.push(`<text x="16" y="${y}" font-weight="bold">${escapeXml(title)}</text>`);
    const scale = LONGEST_BAR / Math.max(...bars.flatMap(({ row }) => row.samples));
    const x = (value: number): number => Math.round(BARS_LEFT + value * scale);
    for (const { label, row } of bars) {
      y += LINE;
      const [least, figure, most] = [Math.min(...row.samples), median(row.samples), Math.max(...row.samples)];
      const colour = label.startsWith("Fairlead") ? "#1565a8" : "#a4adb6";
      parts.push(
        `<text x="${BARS_LEFT - 8}" y="${y}" text-anchor="end">${escapeXml(label)}</text>`,
        `<rect x="${BARS_LEFT}" y="${y - 12}" width="${x(figure) - BARS_LEFT}" height="15" fill="${colour}"/>`,
        `<path d="M${x(least)} ${y - 4.5}H${x(most)}" stroke="#1b1f23" stroke-width="1.5"/>`,
        `<text x="${x(most) + 6}" y="${y}">${formatNumber(figure)}</text>`,
      );
    }
    y += LINE / 2;
  }
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + 8}" width="${WIDTH}" role="img" font-family="sans-serif" font-size="13" fill="#1b1f23">`,
    "<title>Fairlead beside RabbitMQ Shovel and NATS</title>",
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...parts,
    "</svg>\n",
  ].join("\n");
}

function escapeXml(text: string): string {
  return text.replace(/[<>&]/g, (char) => `&#${char.charCodeAt(0)};`);
}
