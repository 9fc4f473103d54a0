import { readFileSync } from "node:fs";

/** Only the main thread is followed. A store that moved to another would show no fsync, and fail the test. */
export function straceFlags(file: string): string[] {
  const calls = "read,write,writev,pwrite64,fsync,fdatasync";
  return ["-D", "-yy", "-xx", "-s", "16777216", "-e", `trace=${calls}`, "-o", file];
}

/** A system call that succeeded. */
export interface Call {
  kind: "read" | "write" | "sync";
  /** A file's path, or a socket as `TCP:[local->remote]`. */
  on: string;
  /** The bytes that it really moved. */
  data: Buffer;
}

export function readTrace(file: string): Call[] {
  return readFileSync(file, "latin1")
    .split("\n")
    .flatMap((line): Call[] => {
      const [, name = "", on = ""] = /^(\w+)\(\d+<(.*?)>[,)]/.exec(line) ?? [];
      const result = /\) += (\d+)$/.exec(line.slice(-40))?.[1];
      if (name === "" || result === undefined) return [];
      const texts = line.split('"').filter((_, index) => index % 2 === 1);
      const kind = name === "read" ? "read" : name.endsWith("sync") ? "sync" : "write";
      const data = bytesOf(texts.join("")).subarray(0, Number(result));
      return [{ kind, on: on.startsWith("\\x") ? bytesOf(on).toString() : on, data }];
    });
}

function bytesOf(escaped: string): Buffer {
  return Buffer.from(escaped.replaceAll("\\x", ""), "hex");
}

/** One direction of a socket. Places are indexes into the trace. */
export class Flow {
  readonly bytes: Buffer;
  readonly #ends: { end: number; place: number }[] = [];

  constructor(parts: { data: Buffer; place: number }[]) {
    let end = 0;
    for (const { data, place } of parts) {
      end += data.length;
      this.#ends.push({ end, place });
    }
    this.bytes = Buffer.concat(parts.map(({ data }) => data));
  }

  /** The call that moved the byte at `offset`. */
  placeOf(offset: number): number {
    return this.#ends.find(({ end }) => offset < end)?.place as number;
  }
}

export interface Socket {
  localPort: number;
  remotePort: number;
  read: Flow;
  written: Flow;
}

export function socketsOf(calls: Call[]): Socket[] {
  const placed = calls.map((call, place) => ({ ...call, place }));
  return [...new Set(calls.map(({ on }) => on))].flatMap((on) => {
    const [, local, remote] = /^TCP.*:(\d+)->.*:(\d+)\]$/.exec(on) ?? [];
    if (local === undefined) return [];
    const flow = (kind: string) => new Flow(placed.filter((call) => call.on === on && call.kind === kind));
    return { localPort: Number(local), remotePort: Number(remote), read: flow("read"), written: flow("write") };
  });
}
