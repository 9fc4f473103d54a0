import type { ComponentChildren, VNode } from "preact";
import { useState } from "preact/hooks";
import { count } from "../model/format.ts";

export interface Column<Row> {
  title: string;
  /** Stands in the header in place of the title. */
  head?: ComponentChildren;
  cell(row: Row): ComponentChildren;
  /** `figure` is right-aligned, `wide` takes a whole line on a phone, and `pick` holds a checkbox. */
  kind?: "figure" | "wide" | "pick";
  /** The order of a first click on the header. */
  order?(a: Row, b: Row): number;
}

/** Orders rows by a figure, largest first. */
export function most<Row>(figure: (row: Row) => number | bigint | undefined): (a: Row, b: Row) => number {
  return (a, b) => Number(figure(b) ?? -1) - Number(figure(a) ?? -1);
}

interface TableProps<Row> {
  columns: Column<Row>[];
  rows: Row[];
  keyOf(row: Row): string;
  pageSize?: number;
}

/** Sorts and pages its rows. On a phone each row becomes a block of labelled values. */
export function Table<Row>({ columns, rows, keyOf, pageSize = 50 }: TableProps<Row>): VNode {
  const [sort, setSort] = useState<{ title: string; reversed: boolean }>();
  const [wanted, setPage] = useState(0);
  const order = columns.find(({ title }) => title === sort?.title)?.order;
  const sorted = order ? [...rows].sort((a, b) => (sort?.reversed ? order(b, a) : order(a, b))) : rows;
  const page = Math.max(0, Math.min(wanted, Math.ceil(rows.length / pageSize) - 1));
  const shown = sorted.slice(page * pageSize, (page + 1) * pageSize);
  const sortBy = (title: string): void => {
    setSort(sort?.title !== title ? { title, reversed: false } : sort.reversed ? undefined : { title, reversed: true });
    setPage(0);
  };
  const direction = ({ title, kind }: Column<Row>): "ascending" | "descending" | undefined =>
    sort?.title !== title ? undefined : sort.reversed === (kind === "figure") ? "ascending" : "descending";
  return (
    <>
      <div class="scroller">
        <table>
          <thead>
            <tr>
              {columns.map((column) => (
                <th key={column.title} scope="col" class={column.kind} aria-sort={direction(column)}>
                  {column.order ? (
                    <button type="button" onClick={() => sortBy(column.title)}>
                      {column.title}
                    </button>
                  ) : (
                    (column.head ?? column.title)
                  )}
                </th>
              ))}
            </tr>
          </thead>
          <tbody>
            {shown.map((row) => (
              <tr key={keyOf(row)}>
                {columns.map(({ title, kind, cell }) => (
                  <td key={title} class={kind} data-label={title}>
                    {cell(row)}
                  </td>
                ))}
              </tr>
            ))}
          </tbody>
        </table>
      </div>
      <Pager start={page * pageSize} shown={shown.length} total={rows.length} onStep={(by) => setPage(page + by)} />
    </>
  );
}

interface PagerProps {
  start: number;
  shown: number;
  total: number;
  /** Whether a further page exists, where the total does not tell. */
  more?: boolean;
  onStep(by: 1 | -1): void;
}

export function Pager({ start, shown, total, more = start + shown < total, onStep }: PagerProps): VNode | null {
  if (start === 0 && !more) return null;
  return (
    <footer class="pager">
      <span class="muted">
        {count(start + 1)}–{count(start + shown)} of {count(total)}
      </span>
      <button type="button" disabled={start === 0} onClick={() => onStep(-1)}>
        Previous
      </button>
      <button type="button" disabled={!more} onClick={() => onStep(1)}>
        Next
      </button>
    </footer>
  );
}
