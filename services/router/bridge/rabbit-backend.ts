import { create } from "@bufbuild/protobuf";
import { AlarmSchema, type SiteStatus } from "../../../gen/fairlead/v1/status_pb.ts";
import type { Backend, Core } from "../backend.ts";
import { Bridge } from "./bridge.ts";
import { runDeadLetters } from "./dead-letters.ts";
import { within } from "./forwarder.ts";
import { runPortal } from "./portal.ts";
import { RabbitInboxes } from "./rabbit-inboxes.ts";

const STOP_GRACE_MS = 3000;

/** `--rabbitmq`: the inboxes are in RabbitMQ, and AMQP adapters publish through its portal. */
export function rabbitBackend(core: Core): Backend {
  const bridge = new Bridge(core);
  const inboxes = new RabbitInboxes(bridge);
  let draining: Promise<unknown> = Promise.resolve();
  return {
    mode: "rabbitmq",
    inboxes,
    start() {
      draining = Promise.all([runPortal(bridge), runDeadLetters(bridge)]);
    },
    safe: () => undefined,
    refusal: () => undefined,
    breakers: () => [bridge.brokers.state],
    status: (local) => withTopologyAlarms(local, bridge),
    async stop() {
      bridge.beginStop();
      await Promise.all([within(STOP_GRACE_MS, draining), inboxes.stop()]);
      await bridge.brokers.close();
    },
  };
}

export function withTopologyAlarms(status: SiteStatus, { topology }: Bridge): SiteStatus {
  const alarms = topology.problems
    .slice(0, 50)
    .map((detail) => create(AlarmSchema, { kind: "rabbitmq-topology", detail }));
  return { ...status, alarms: [...status.alarms, ...alarms] };
}
