import { sleep } from "../../lib/clock.ts";
import { PROFILES, type ProfileName } from "../../lib/relay/profiles.ts";
import type { Relay } from "../../lib/relay/relay.ts";
import type { Consumer } from "../support/adapter.ts";
import { Arrivals, type Job } from "../support/job.ts";
import { cpuSeconds, peakMegabytes, resetPeak, sum } from "../support/usage.ts";

/** A vessel and a shore site of one product, with a relay between them that starts closed. */
export interface Pair {
  readonly relay: Relay;
  /** The processes that carry messages, at both ends. */
  readonly pids: number[];
  /** Those whose memory is reported, if not all. */
  readonly weighed?: number[];
  /** Resolves once the job is stored aboard, as a backlog. */
  load(job: Job): Promise<void>;
  /** Connects a consumer ashore. */
  consume(arrivals: Arrivals): Promise<Consumer>;
  /** Whatever the product needs done once the relay is open. */
  opened?(): Promise<void>;
  close(): Promise<void>;
}

export interface Drained {
  /** From the first connection to the consumer's last acknowledgement. */
  seconds: number;
  messagesPerSecond: number;
  /** TCP payload in both directions, handshakes and acknowledgements included. */
  bytes: number;
  bytesPerMessage: number;
  /** Both ends together, without the consumer and the relay. */
  cpuMicrosecondsPerMessage: number;
  /** The larger end, from the start of loading. */
  peakMegabytes: number;
}

type Around = <T>(work: () => Promise<T>) => Promise<T>;

/** The job that every product does: a backlog lies aboard, the link opens, and a consumer ashore takes it all. */
export async function drainBacklog(
  pair: Pair,
  job: Job,
  profile: ProfileName,
  aroundLoading: Around,
): Promise<Drained> {
  const { relay } = pair;
  relay.refuse();
  relay.setProfile(profile);
  (pair.weighed ?? pair.pids).forEach(resetPeak);
  await aroundLoading(() => pair.load(job));
  const { pids, weighed = pids } = pair;
  const consumer = await pair.consume(new Arrivals(job));
  const cpuBefore = sum(pids.map(cpuSeconds));
  relay.resetCounts();
  relay.restore();
  await Promise.all([pair.opened?.(), consumer.done]);
  const seconds = (performance.now() - Number(relay.firstConnectionMs)) / 1000;
  // The link's last acknowledgements count too.
  await sleep(PROFILES[profile].roundTripMs + 200);
  const bytes = relay.bytes.total;
  relay.refuse();
  return {
    seconds,
    messagesPerSecond: job.count / seconds,
    bytes,
    bytesPerMessage: bytes / job.count,
    cpuMicrosecondsPerMessage: ((sum(pids.map(cpuSeconds)) - cpuBefore) * 1e6) / job.count,
    peakMegabytes: Math.max(...weighed.map(peakMegabytes)),
  };
}
