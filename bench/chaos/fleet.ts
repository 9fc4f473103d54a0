import type { Relay } from "../../lib/relay/relay.ts";
import { PORT_OFFSETS } from "../../lib/settings.ts";
import type { Mesh, Site } from "../../test/support/index.ts";
import { type RabbitCluster, startRabbitCluster } from "../../test/support/rabbit.ts";
import { portalOpen } from "../../test/support/rabbit-adapter.ts";
import { certify, prepareSecure } from "../../test/support/secure.ts";

export const MODES = ["embedded", "rabbitmq", "cluster"] as const;
export type Mode = (typeof MODES)[number];

export const TENANT = "acme";
export const APP = "app";
/** At a Central that uses RabbitMQ, an adapter that speaks AMQP. */
export const AMQP_APP = "amqp-app";
export const TOPIC = "chaos.news";

export interface Machine {
  readonly label: string;
  readonly site: Site;
  readonly mode: Mode;
  /** In the second half of a run its processes are not killed, so that a leak has time to show. */
  readonly watched: boolean;
}

export interface Fleet {
  readonly machines: Machine[];
  readonly relays: Map<string, Relay>;
  readonly brokers: RabbitCluster | undefined;
  /** Central's RabbitMQ, if it uses one. */
  readonly amqpUrl: string | undefined;
}

/**
 * Two vessels, Central and the cloud, linked by mutual TLS. The vessels are embedded; `rabbitmq` puts Central on a
 * broker, and `cluster` makes the cloud two machines on three brokers.
 */
export async function startFleet(mesh: Mesh, modes: readonly Mode[]): Promise<Fleet> {
  const [bridged, clustered] = [modes.includes("rabbitmq"), modes.includes("cluster")];
  const brokers =
    bridged || clustered ? await startRabbitCluster({ vhosts: ["central"] }, clustered ? 3 : 1) : undefined;
  const amqpUrl = bridged ? brokers?.nodes[0]?.urlOf("central") : undefined;
  const app = { Name: APP, Broadcast: { Enable: true, Topics: ["chaos.*"] } };
  const atCloud = {
    adapters: [{ ...app, Tenants: [TENANT] }],
    tenants: [TENANT],
    settings: clustered ? { cluster: true, rabbitmq: brokers?.urls } : {},
  };
  const cloud = await prepareSecure(mesh, "cloud", atCloud);
  const central = await prepareSecure(mesh, "central", {
    above: cloud,
    adapters: [app, AMQP_APP],
    settings: { tenant: TENANT, rabbitmq: amqpUrl },
  });
  const near = await prepareSecure(mesh, "vessel:1", { above: central, adapters: [app] });
  const far = await prepareSecure(mesh, "vessel:2", { above: central, adapters: [app], profile: "leo" });
  const machines: Machine[] = [
    { label: "vessel:1", site: near, mode: "embedded", watched: true },
    { label: "vessel:2", site: far, mode: "embedded", watched: false },
    { label: "central", site: central, mode: bridged ? "rabbitmq" : "embedded", watched: true },
    { label: "cloud", site: cloud, mode: clustered ? "cluster" : "embedded", watched: true },
  ];
  const relays = new Map([near, far, central].map(({ name, relay }) => [name, relay]));
  if (clustered) {
    const second = await mesh.prepare("cloud", atCloud);
    await certify(cloud, "cloud", `${second.root}/tls`);
    const relay = await mesh.relay({ to: second.port + PORT_OFFSETS.sync });
    central.settings.upstream = [central.relay, relay].map(({ url }) => url.replace("http:", "https:"));
    machines.push({ label: "cloud 2", site: second, mode: "cluster", watched: false });
    relays.set("central to cloud 2", relay);
  }
  await Promise.all(machines.map(({ site }) => site.start()));
  await Promise.all(machines.map(({ site }) => site.knows(APP)));
  if (amqpUrl !== undefined) await portalOpen(amqpUrl);
  return { machines, relays, brokers, amqpUrl };
}
