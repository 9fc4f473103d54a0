import { messageOf } from "../../lib/errors.ts";
import type { ProfileName } from "../../lib/relay/profiles.ts";
import { type Bench, column, type Row, ratios, row } from "../framework/case.ts";
import type { Target } from "../framework/row.ts";
import type { Job } from "../support/job.ts";
import { missing, type Tool } from "../support/tools.ts";
import { DREX_HEADERS, fairleadAmqpPair, fairleadPair } from "./fairlead.ts";
import { natsPair } from "./nats.ts";
import { type Drained, drainBacklog, type Pair } from "./pair.ts";
import { shovelPair } from "./shovel.ts";

const CONTENDERS = {
  Fairlead: { start: () => fairleadPair() },
  "Fairlead, TLS": { start: () => fairleadPair({ tls: true }) },
  "Fairlead, AMQP": { needs: "rabbitmq-server", start: fairleadAmqpPair },
  "Shovel, bare bodies": { needs: "rabbitmq-server", start: () => shovelPair() },
  "Shovel, Drex headers": { needs: "rabbitmq-server", start: () => shovelPair(DREX_HEADERS) },
  NATS: { needs: "nats-server", start: () => natsPair({ compression: "off" }) },
  "NATS, s2_best": { needs: "nats-server", start: () => natsPair({ compression: "s2_best" }) },
  "NATS, sync always": { needs: "nats-server", start: () => natsPair({ compression: "off", syncAlways: true }) },
} satisfies Record<string, { needs?: Tool; start(): Promise<Pair> }>;

export type Contender = keyof typeof CONTENDERS;

/** Products doing the same job. One that is missing or fails drops out, and the others go on. */
export class Contest {
  readonly #pairs = new Map<Contender, Pair>();
  readonly #runs = new Map<Contender, Drained[]>();
  readonly #failures: string[] = [];

  constructor(
    private readonly bench: Bench,
    private readonly profile: ProfileName,
  ) {}

  async enter(...names: Contender[]): Promise<void> {
    for (const name of names) {
      const { needs, start }: { needs?: Tool; start(): Promise<Pair> } = CONTENDERS[name];
      const reason = needs && missing(needs);
      if (reason) this.bench.skip(`${name}: ${reason}`);
      else await this.#attempt(name, async () => void this.#pairs.set(name, await start()));
    }
  }

  async drain(name: Contender, job: Job): Promise<void> {
    const pair = this.#pairs.get(name);
    if (pair === undefined) return;
    await this.#attempt(name, async () => {
      const drained = await drainBacklog(pair, job, this.profile, this.bench.inTurn);
      this.bench.log(`${name}: ${job.count} messages in ${drained.seconds.toFixed(2)} s`);
      this.#runs.set(name, [...(this.#runs.get(name) ?? []), drained]);
    });
  }

  /** A row of one figure for each contender that has it. */
  figures(key: keyof Drained, targets: Partial<Record<Contender, Target>> = {}): Row[] {
    const [what, unit] = FIGURES[key];
    return (Object.keys(CONTENDERS) as Contender[]).flatMap((name) => {
      const runs = this.#runs.get(name);
      return runs === undefined ? [] : [row(`${what}: ${name}`, unit, column(runs, key), targets[name])];
    });
  }

  /** The row for one contender's figure divided by another's, if both have it. */
  ratio(key: keyof Drained, dividend: Contender, divisor: Contender, target?: Target): Row[] {
    const [above, below] = [this.#runs.get(dividend), this.#runs.get(divisor)];
    if (above === undefined || below === undefined) return [];
    const name = `${FIGURES[key][0]}: ${dividend} ÷ ${divisor}`;
    return [row(name, "×", ratios(column(above, key), column(below, key)), target)];
  }

  /** Stops them all, and throws if any failed. */
  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all([...this.#pairs.values()].map((pair) => pair.close()));
    if (this.#failures.length > 0) throw new Error(this.#failures.join("; "));
  }

  async #attempt(name: Contender, work: () => Promise<void>): Promise<void> {
    try {
      await work();
    } catch (error) {
      this.bench.log(`${name} failed: ${error instanceof Error ? error.stack : error}`);
      this.#failures.push(`${name}: ${messageOf(error)}`);
      await this.#pairs.get(name)?.close();
      this.#pairs.delete(name);
    }
  }
}

const FIGURES: Record<keyof Drained, [what: string, unit: string]> = {
  seconds: ["Time", "s"],
  messagesPerSecond: ["Rate", "msg/s"],
  bytes: ["Wire bytes in all", "B"],
  bytesPerMessage: ["Wire bytes", "B/msg"],
  cpuMicrosecondsPerMessage: ["Processor time", "µs/msg"],
  peakMegabytes: ["Peak memory", "MB"],
};
