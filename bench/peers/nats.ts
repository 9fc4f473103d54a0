import type { ChildProcess } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { AckPolicy, jetstream, jetstreamManager, RetentionPolicy, StorageType } from "@nats-io/jetstream";
import { connect, type NatsConnection } from "@nats-io/transport-node";
import { Relay } from "../../lib/relay/relay.ts";
import { claimPorts, until } from "../../test/support/index.ts";
import { ACK_EVERY, PREFETCH } from "../support/adapter.ts";
import type { Arrivals, Job } from "../support/job.ts";
import { end, spawnOwned } from "../support/tools.ts";
import type { Pair } from "./pair.ts";

export interface NatsOptions {
  compression: "off" | "s2_best";
  /** By default a server syncs its disk every two minutes. */
  syncAlways?: boolean;
}

/** Names are one letter, since they cross the link with every message. */
const STREAM = { name: "t", storage: StorageType.File, retention: RetentionPolicy.Limits };
const SUBJECT = "t";
const VESSEL_DOMAIN = "v";
const PATIENT = { timeout: 120_000 };

/** A leaf node aboard and a hub ashore, each with JetStream; the hub's stream has the vessel's as its source. */
export async function natsPair({ compression, syncAlways }: NatsOptions): Promise<Pair> {
  const folder = mkdtempSync(join(tmpdir(), "fairlead-nats-"));
  const { port, release } = await claimPorts();
  const relay = await Relay.start({ to: port + 2 });
  relay.refuse();
  const start = (domain: string, clientPort: number, leafnodes: object): ChildProcess => {
    const store = { store_dir: join(folder, domain), domain, ...(syncAlways && { sync_interval: "always" }) };
    // The default timeouts would take a satellite link for a stuck peer.
    const config = { listen: `127.0.0.1:${clientPort}`, write_deadline: "10m", jetstream: store, leafnodes };
    const file = join(folder, `${domain}.conf`);
    writeFileSync(file, JSON.stringify({ server_name: domain, ...config }, null, 2));
    return spawnOwned("nats-server", ["-c", file], { stdio: process.env.SHOW_LOGS ? "inherit" : "ignore" });
  };
  const remote = { url: `nats-leaf://127.0.0.1:${relay.port}`, compression, first_info_timeout: "20s" };
  const servers = [
    start("s", port, {
      listen: `127.0.0.1:${port + 2}`,
      compression,
      no_advertise: true,
      authorization: { timeout: 20 },
    }),
    start(VESSEL_DOMAIN, port + 1, { reconnect: "1s", remotes: [remote] }),
  ];
  const dial = (at: number): Promise<NatsConnection> => until(() => connect({ servers: `127.0.0.1:${at}` }));
  const [shore, vessel] = await Promise.all([dial(port), dial(port + 1)]);
  const [ashore, aboard] = await Promise.all([jetstreamManager(shore, PATIENT), jetstreamManager(vessel, PATIENT)]);
  return {
    relay,
    pids: servers.map(({ pid }) => Number(pid)),
    async load(job) {
      for (const { streams } of [ashore, aboard]) {
        for await (const name of streams.names()) await streams.delete(name);
      }
      await aboard.streams.add({ ...STREAM, subjects: [SUBJECT] });
      await ashore.streams.add({ ...STREAM, subjects: ["unused"] });
      await publishAll(vessel, job);
    },
    async consume(arrivals) {
      const consumer = { durable_name: "sink", ack_policy: AckPolicy.All, max_ack_pending: PREFETCH, ack_wait: 600e9 };
      await ashore.consumers.add(STREAM.name, consumer);
      return { done: takeAll(shore, arrivals) };
    },
    // A source that has failed to reach its stream backs off for up to two minutes. It is added the moment that the
    // vessel can be reached, so that none of that waiting is charged to NATS.
    async opened() {
      const api = `$JS.${VESSEL_DOMAIN}.API`;
      await until(() => shore.request(`${api}.INFO`, undefined, PATIENT), { everyMs: 5 });
      await ashore.streams.update(STREAM.name, { sources: [{ name: STREAM.name, external: { api } }] });
    },
    async close() {
      await Promise.all([shore.close(), vessel.close(), relay.close(), ...servers.map(end)]);
      release();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

/** The stream confirms the last of each thousand, with its count of all so far. */
async function publishAll(connection: NatsConnection, job: Job): Promise<void> {
  const stream = jetstream(connection, PATIENT);
  for (let sent = 1; sent <= job.count; sent++) {
    const body = job.body(sent - 1);
    if (sent % 1000 !== 0 && sent !== job.count) connection.publish(SUBJECT, body);
    else if ((await stream.publish(SUBJECT, body)).seq !== sent) throw new Error("NATS did not store every message");
  }
}

async function takeAll(connection: NatsConnection, arrivals: Arrivals): Promise<void> {
  const consumer = await jetstream(connection, PATIENT).consumers.get(STREAM.name, "sink");
  const last = new Promise<boolean>((resolve, reject) => {
    const consuming = consumer.consume({
      max_messages: PREFETCH,
      callback(message) {
        try {
          arrivals.take(message.data);
          if (arrivals.complete) resolve(message.ackAck(PATIENT).finally(async () => (await consuming).stop()));
          else if (arrivals.count % ACK_EVERY === 0) message.ack();
        } catch (error) {
          reject(error);
        }
      },
    });
    consuming.catch(reject);
  });
  if (!(await last)) throw new Error("NATS did not confirm the last acknowledgement");
}
