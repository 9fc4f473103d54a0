import { printable } from "../lib/errors.ts";

const TERMINAL_EVERY_MS = 200;
const LOG_EVERY_MS = 5000;

/** Shows on standard error how long work is going: one changing line on a terminal, else a line now and then. */
export class Progress {
  readonly #timer: NodeJS.Timeout;
  #shown = "";

  constructor(describe: () => string) {
    const terminal = process.stderr.isTTY === true;
    const show = (): void => {
      const line = printable(describe());
      if (terminal) process.stderr.write(`\r\x1b[K${line.slice(0, (process.stderr.columns || 80) - 1)}`);
      else if (line !== this.#shown) process.stderr.write(`${line}\n`);
      this.#shown = line;
    };
    this.#timer = setInterval(show, terminal ? TERMINAL_EVERY_MS : LOG_EVERY_MS).unref();
  }

  end(): void {
    clearInterval(this.#timer);
    if (process.stderr.isTTY && this.#shown !== "") process.stderr.write("\r\x1b[K");
  }
}
