import { FairleadError, messageOf, printable } from "../lib/errors.ts";

/** Whoever read standard output has gone, as `head` does. The command ends quietly. */
export class OutputClosed extends Error {}

/** A failed write is reported to whoever wrote it, and is no reason to crash. */
export function watchOutput(): void {
  process.stdout.on("error", () => {});
  process.stderr.on("error", () => {});
}

/** Writes to standard output, and resolves once the system has taken it all. */
export function write(data: string | Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(data, (error) => {
      if (!error) resolve();
      else if ((error as NodeJS.ErrnoException).code === "EPIPE") reject(new OutputClosed());
      else reject(new FairleadError("DATA_LOSS", `cannot write to standard output: ${messageOf(error)}`));
    });
  });
}

/** Prints results, one a line, with any control characters escaped. */
export function print(...lines: (string | string[])[]): Promise<void> {
  return write(
    lines
      .flat()
      .map((line) => `${printable(line)}\n`)
      .join(""),
  );
}

/** One line of JSON that is safe on a terminal too, with 64-bit integers as plain numbers. */
export function jsonLine(value: unknown): string {
  return `${printable(JSON.stringify(value, (_key, each) => (typeof each === "bigint" ? Number(each) : each)))}\n`;
}

export function printJson(value: unknown): Promise<void> {
  return write(jsonLine(value));
}

/** Tells the person, on standard error, something that is not a result. */
export function note(line: string): void {
  process.stderr.write(`${printable(line)}\n`);
}

/** Lines in aligned columns. The first row is the heading. */
export function table(rows: string[][]): string[] {
  const cells = rows.map((row) => row.map(printable));
  const widths: number[] = [];
  for (const row of cells) {
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  }
  return cells.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

/** Such as `1 message` or `15,668 messages`. */
export function counted(count: number | bigint, noun: string): string {
  return `${grouped(count)} ${noun}${Number(count) === 1 ? "" : "s"}`;
}

export function grouped(count: number | bigint): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ",");
}

/** Aborts at the first Ctrl-C or SIGTERM, so that the command can end in good order. A second one ends it at once. */
export function interrupted(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, () => controller.abort());
  return controller.signal;
}
