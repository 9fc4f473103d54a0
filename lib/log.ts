import pino from "pino";
import { printable } from "./errors.ts";
import type { Settings } from "./settings.ts";
import { MIB } from "./units.ts";

export type Log = pino.Logger;

export const silentLog: Log = pino({ level: "silent" });

/** Logs to standard error. A reader that stalls or a full disk costs log lines, never the process. */
export async function openLog(settings: Pick<Settings, "logLevel" | "logFormat" | "site">, name: string): Promise<Log> {
  const destination = pino.destination({ fd: 2, sync: false, maxLength: 4 * MIB });
  destination.on("error", () => {});
  const options = { level: settings.logLevel, base: { name, site: settings.site, pid: process.pid } };
  if (settings.logFormat === "json" || (settings.logFormat === "auto" && !process.stderr.isTTY)) {
    return pino(options, destination);
  }
  const { prettyFactory } = await import("pino-pretty");
  const prettify = prettyFactory({
    colorize: process.stderr.isTTY === true,
    ignore: "pid,site",
    singleLine: true,
    messageFormat: (line, key) => printable(String(line[key] ?? "")),
  });
  return pino(options, { write: (line) => destination.write(prettify(line)) });
}
