import { create } from "@bufbuild/protobuf";
import { MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { RegistrationsSchema } from "../../gen/fairlead/v1/registry_pb.ts";
import { Outcome } from "../../gen/fairlead/v1/router_pb.ts";
import { systemClock } from "../../lib/clock.ts";
import { silentLog } from "../../lib/log.ts";
import { Head } from "../../lib/message/head.ts";
import { inboxQueue } from "../../lib/routing/queue.ts";
import { OPEN_CALLER } from "../../lib/security/caller.ts";
import { CredentialsFolder } from "../../lib/security/credentials.ts";
import { LinkTls } from "../../lib/security/link-security.ts";
import { readSettings } from "../../lib/settings.ts";
import { openDatabase } from "../../lib/sqlite/database.ts";
import { GIB } from "../../lib/units.ts";
import { embeddedBackend } from "../../services/router/backend.ts";
import { dialWith } from "../../services/router/carrier/dial.ts";
import { BrotliCodec } from "../../services/router/link/brotli.ts";
import { Router } from "../../services/router/router.ts";
import { MIGRATIONS } from "../../services/router/store/schema.ts";
import type { Sink } from "./job.ts";
import { envelopeTo, RECEIVER, SENDER } from "./sites.ts";

const REGISTRATIONS = create(RegistrationsSchema, {
  adapters: [{ name: SENDER }, { name: RECEIVER, broadcast: { enable: true, topics: ["fleet.#"] } }],
});
const TO_CENTRAL = Head.of(create(MessageSchema, envelopeTo("central")));

/**
 * A vessel's real Router with default settings and a TLS connection of its own. It runs in this process, with its
 * store in memory and no listener, so that one machine holds a thousand.
 */
export class Vessel {
  readonly #router: Router;

  /** It starts dialling at once. */
  constructor(site: string, tlsFolder: string, upstream: string) {
    const credentials = new CredentialsFolder(tlsFolder, site);
    const fail = (error: unknown): never => {
      throw error;
    };
    this.#router = new Router({
      settings: readSettings({ root: tlsFolder, site, upstream }),
      clock: systemClock,
      machineTime: () => ({ wallMs: Date.now(), bootId: "", uptimeMs: 0 }),
      random: Math.random,
      log: silentLog,
      db: openDatabase(":memory:", MIGRATIONS),
      disk: { freeBytes: () => GIB, fileBytes: () => 0 },
      openBackend: embeddedBackend,
      openCodec: () => new BrotliCodec(18),
      dial: dialWith(new LinkTls(credentials, credentials), "central"),
      refused: fail,
      storeFailed: fail,
    });
    this.#router.register(REGISTRATIONS);
  }

  async send(bodies: Buffer[]): Promise<void> {
    const drafts = bodies.map((body) => ({ head: TO_CENTRAL, body, ttlMs: undefined, delayMs: 0 }));
    for (const outcome of await this.#router.publisher.publish(drafts, OPEN_CALLER)) {
      if (outcome instanceof Error) throw outcome;
    }
  }

  /** Takes and acknowledges broadcasts until the sink is complete. */
  async receive(sink: Sink): Promise<void> {
    const { dispatcher } = this.#router;
    const consumer = dispatcher.open(inboxQueue("broadcast", RECEIVER));
    while (!sink.complete) {
      const leases = await consumer.next();
      for (const { item } of leases) sink.take(item.body.subarray());
      await dispatcher.settle(consumer.id, [{ tags: leases.map(({ tag }) => tag), outcome: Outcome.ACK }]);
    }
    consumer.close();
  }
}
