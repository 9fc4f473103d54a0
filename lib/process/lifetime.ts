/** What a supervised process tells its supervisor over Node's IPC channel. */
export type ProcessReport = { kind: "started" } | { kind: "refused"; message: string; reason: string };

/** Resolves, with the reason, when a signal tells this process to stop or its supervisor is gone. */
export function toldToStop(): Promise<string> {
  return new Promise((resolve) => {
    for (const event of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(event, () => resolve(event));
    // The IPC channel closes however the supervisor ends, kill -9 included.
    process.on("disconnect", () => resolve("the supervisor is gone"));
    if (process.send !== undefined && !process.connected) resolve("the supervisor is gone");
  });
}

/** Tells the supervisor, if there is one. */
export function report(message: ProcessReport): Promise<unknown> {
  return new Promise((sent) => (process.connected ? process.send?.(message, sent) : sent(undefined)));
}
