import { basename, relative, resolve } from "node:path";
import { sleep } from "../../lib/clock.ts";
import { FairleadError, invalid } from "../../lib/errors.ts";
import { toldToStop } from "../../lib/process/lifetime.ts";
import { TELEMETRY_PER_SECOND, telemetry, telemetryStream } from "../../lib/relay/telemetry.ts";
import { PORT_OFFSETS } from "../../lib/settings.ts";
import { formatBytes, MIB, parseCount } from "../../lib/units.ts";
import { nameOf, readChunks } from "../input.ts";
import { type Line, readLines } from "../lines.ts";
import { note, OutputClosed, print } from "../output.ts";
import { type DemoSite, type DemoVessel, Fleet } from "./fleet.ts";
import { Story, telemetrySender } from "./story.ts";

export interface DemoOptions {
  replay?: string;
  encoding?: string;
  once?: boolean;
  port: string;
}

/** Ten minutes of a vessel's instruments. */
const GENERATED_MESSAGES = 600 * TELEMETRY_PER_SECOND;
const LARGEST_REPLAY = 256 * MIB;

export async function runDemo(options: DemoOptions): Promise<void> {
  const firstPort = parseCount(options.port, "--port", 1024, 65_500);
  const { replay, encoding } = options;
  if (replay === undefined && encoding !== undefined) throw invalid("--encoding", "this goes with --replay only");
  const lines =
    replay === undefined ? telemetry(GENERATED_MESSAGES).map(asLine) : await linesOf(asTyped(replay), encoding);
  const stopping = new AbortController();
  void toldToStop().then(() => stopping.abort());
  const fleet = new Fleet(firstPort);
  try {
    note(`Starting Central and ${options.once ? "a vessel" : "two vessels"} as real processes...`);
    const { central, vessels } = await fleet.start(options.once ? 1 : 2);
    note(`Central's console is at ${consoleOf(central)}`);
    await play(central, vessels, lines, stopping, options.once ? undefined : fleet.folder);
  } catch (error) {
    if (error instanceof OutputClosed) return;
    const interrupted = stopping.signal.aborted && stopping.signal.reason?.name === "AbortError";
    if (interrupted && !options.once) return;
    if (interrupted) throw new FairleadError("CANCELLED", "the demo was stopped before its end");
    for (const line of fleet.troubles()) note(line);
    throw stopping.signal.reason ?? error;
  } finally {
    stopping.abort();
    await fleet.stop();
  }
}

/** With the `folder` of sites that are to keep running, it ends only when stopped. */
async function play(
  central: DemoSite,
  vessels: DemoVessel[],
  lines: Line[],
  stopping: AbortController,
  folder: string | undefined,
): Promise<void> {
  const [first, ...others] = vessels as [DemoVessel, ...DemoVessel[]];
  const { signal } = stopping;
  const meanwhile = (work: Promise<void>): void => void work.catch((error) => stopping.abort(error));
  const story = new Story(central, first, lines, signal);
  await story.ready();
  meanwhile(story.consume());
  for (const vessel of others) meanwhile(reportLive(vessel, signal));
  const { sent, delivered, lost, repeated, inOrder, wireBytes } = await story.carry();
  await story.provokeNotice();
  const bodyBytes = lines.reduce((bytes, { body }) => bytes + body.length, 0);
  note("");
  await print(
    `sent: ${sent}`,
    `delivered: ${delivered}`,
    `lost: ${lost}`,
    `repeated: ${repeated}`,
    `in order: ${inOrder ? "yes" : "no"}`,
    `wire bytes per message: ${(wireBytes / sent).toFixed(1)}`,
    `body bytes per message: ${(bodyBytes / sent).toFixed(1)}`,
  );
  if (lost > 0 || repeated > 0 || !inOrder)
    throw new FairleadError("DATA_LOSS", "not every message arrived once and in order");
  if (folder === undefined) return;
  await print(...invitation(central, first, folder));
  await reportLive(first, signal);
  signal.throwIfAborted();
}

/** Sends telemetry at its natural pace. */
async function reportLive(vessel: DemoSite, signal: AbortSignal): Promise<void> {
  const sender = telemetrySender(vessel);
  const stream = telemetryStream(vessel.port);
  for (; !signal.aborted; await sleep(500, signal)) {
    await sender.send(
      Array.from({ length: TELEMETRY_PER_SECOND / 2 }, (_, index) => asLine(stream.next().value, index)),
    );
  }
}

function invitation(central: DemoSite, vessel: DemoSite, folder: string): string[] {
  const fairlead = ownCommand();
  return [
    "",
    "The sites keep running, and both vessels keep reporting. In another terminal, try:",
    "",
    `  ${fairlead} send --at 127.0.0.1:${vessel.port} --from crew --to central/office "Hello from the ship"`,
    `  ${fairlead} receive --at 127.0.0.1:${central.port} --as office --count 1`,
    `  ${fairlead} status --at 127.0.0.1:${central.port} --watch`,
    "",
    `The console is at ${consoleOf(central)}`,
    `The sites' files and their log are in ${folder}. Ctrl-C stops the sites and deletes it.`,
  ];
}

/** How the person can run this program again. */
function ownCommand(): string {
  const script = process.argv[1] ?? "";
  if (basename(script) !== "main.js") return script.includes("node_modules") ? "npx fairlead" : "fairlead";
  const path = relative(process.env.INIT_CWD ?? process.cwd(), script);
  return `node ${/^[\w./\\-]+$/.test(path) ? path : JSON.stringify(path)}`;
}

/** `npm start` runs in the package's folder, and a path is meant from where the person typed it. */
function asTyped(file: string): string {
  const { npm_lifecycle_event: script, INIT_CWD: typedIn } = process.env;
  return file === "-" || script !== "start" || !typedIn || typedIn === process.cwd() ? file : resolve(typedIn, file);
}

function consoleOf(site: DemoSite): string {
  return `http://127.0.0.1:${site.port + PORT_OFFSETS.gateway}/`;
}

function asLine(text: string, index: number): Line {
  return { number: index + 1, body: Buffer.from(text) };
}

async function linesOf(file: string, encoding: string | undefined): Promise<Line[]> {
  const all: Line[] = [];
  let bytes = 0;
  for await (const lines of readLines(readChunks(file), { encoding, warn: note })) {
    for (const line of lines) {
      all.push(line);
      // What it costs to remember a line counts too.
      bytes += line.body.length + 200;
    }
    if (bytes <= LARGEST_REPLAY) continue;
    const mend = "replay a part of it, or use `send --lines`, which takes any size";
    throw new FairleadError(
      "OUT_OF_RANGE",
      `${nameOf(file)} needs more than the demo's ${formatBytes(LARGEST_REPLAY)}; ${mend}`,
    );
  }
  if (all.length === 0) throw new FairleadError("FAILED_PRECONDITION", `${nameOf(file)} has no line to replay`);
  return all;
}
