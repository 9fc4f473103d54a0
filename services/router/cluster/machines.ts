import { createHash } from "node:crypto";
import { readdir } from "node:fs/promises";
import { hostname } from "node:os";
import { fromBinary, toBinary } from "@bufbuild/protobuf";
import type { ConsumeMessage } from "amqplib";
import { type SiteStatus, SiteStatusSchema } from "../../../gen/fairlead/v1/status_pb.ts";
import { asBuffer } from "../../../lib/bytes.ts";
import { sleep } from "../../../lib/clock.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import { layoutOf } from "../../../lib/security/layout.ts";
import { hostPort } from "../../../lib/settings.ts";
import type { Bridge } from "../bridge/bridge.ts";

const EXCHANGE = "e.fairlead.machines";
const REPORT_MS = 1000;
/** A machine that has not reported for this long is taken to be gone. */
const SILENCE_MS = 6000;

/** One machine's word on itself. In `status`, each queue's depth is what that machine has out of it. */
export interface Report {
  readonly name: string;
  /** Of its registrations. */
  readonly digest: string;
  /** Of its tokens and revocations. */
  readonly access: string;
  readonly status: SiteStatus;
}

/**
 * Tells the other machines what this one sees, and hears the same from them. Nothing that is accepted depends on
 * it: it serves `status`, warnings, and letting go of a dead link sooner.
 */
export class Machines {
  readonly name: string;
  readonly #heard = new Map<string, Report & { atMs: number }>();
  #access = "";
  #listeningSinceMs = Number.POSITIVE_INFINITY;

  constructor(
    private readonly bridge: Bridge,
    private readonly onReport: (report: Report) => void,
  ) {
    this.name = hostPort(hostname(), bridge.site.settings.port);
  }

  get others(): Report[] {
    const nowMs = this.bridge.site.clock.now();
    for (const [name, { atMs }] of this.#heard) if (nowMs - atMs > SILENCE_MS) this.#heard.delete(name);
    return [...this.#heard.values()];
  }

  /** The machines whose registrations differ from this one's. */
  get #dissenters(): string[] {
    const { digest } = this.bridge.site.directory.registrations;
    return this.others.filter((other) => other.digest !== digest).map(({ name }) => name);
  }

  /** What the machines disagree about, as alarms. */
  get disagreements(): { kind: string; detail: string }[] {
    const differing = (
      kind: string,
      what: string,
      names: string[],
      meanwhile: string,
    ): { kind: string; detail: string }[] => {
      const detail = `the ${what} of ${this.name} differ from those of ${names.join(", ")}; give every machine the same config/. Until then ${meanwhile}`;
      return names.length === 0 ? [] : [{ kind, detail }];
    };
    const otherAccess = this.others.filter(({ access }) => access !== this.#access).map(({ name }) => name);
    return [
      ...differing("registrations-differ", "registrations", this.#dissenters, "no queue is removed"),
      ...differing("access-differs", "tokens and revocations", otherAccess, "one may accept what another refuses"),
    ];
  }

  /** This machine has listened long enough to have heard every other, and they all have its registrations. */
  get agree(): boolean {
    return this.bridge.site.clock.now() - this.#listeningSinceMs > 2 * REPORT_MS && this.#dissenters.length === 0;
  }

  run(ownStatus: () => SiteStatus): Promise<void> {
    const { brokers, stopping, log, site } = this.bridge;
    return keepTrying("hearing from the other machines", stopping, log, async (working) => {
      await brokers.canConsume(stopping);
      if (stopping.aborted) return;
      const { channel, closed, close } = await brokers.consuming.channel();
      try {
        const listen = async (): Promise<void> => {
          await channel.assertExchange(EXCHANGE, "fanout");
          const { queue } = await channel.assertQueue("", {
            exclusive: true,
            autoDelete: true,
            durable: false,
            messageTtl: SILENCE_MS,
          });
          await channel.bindQueue(queue, EXCHANGE, "");
          await channel.consume(queue, (message) => (message === null ? void close() : this.#hear(message)), {
            noAck: true,
          });
        };
        await brokers.consuming.answered(listen());
        this.#listeningSinceMs = site.clock.now();
        working();
        await this.#report(ownStatus, closed);
      } finally {
        this.#listeningSinceMs = Number.POSITIVE_INFINITY;
        await close();
      }
    });
  }

  async #report(ownStatus: () => SiteStatus, lost: AbortSignal): Promise<void> {
    const { brokers, stopping, site } = this.bridge;
    // A channel of its own, since a publish to an exchange that someone has deleted closes it.
    const { channel, closed, close } = await brokers.publishing.channel();
    try {
      while (!stopping.aborted) {
        lost.throwIfAborted();
        closed.throwIfAborted();
        this.#access = await accessDigest(site.settings.root);
        const headers = {
          access: this.#access,
          name: this.name,
          boot: site.store.epoch,
          digest: site.directory.registrations.digest,
        };
        if (brokers.canPublishNow && site.directory.registrations.digest !== "")
          channel.publish(EXCHANGE, "", asBuffer(toBinary(SiteStatusSchema, ownStatus())), { headers });
        await sleep(REPORT_MS, stopping);
      }
    } finally {
      void close();
    }
  }

  #hear({ properties, content }: ConsumeMessage): void {
    const { site, log } = this.bridge;
    const { name, boot, digest, access } = properties.headers ?? {};
    if (typeof name !== "string" || boot === site.store.epoch) return;
    try {
      const report = {
        name,
        digest: String(digest),
        access: String(access),
        status: fromBinary(SiteStatusSchema, content),
      };
      this.#heard.set(name, { ...report, atMs: site.clock.now() });
      this.onReport(report);
    } catch (error) {
      log.debug({ err: error }, "a machine's report cannot be read");
    }
  }
}

/** A token or a revocation is in force by its file's being there, so the names are enough. */
async function accessDigest(root: string): Promise<string> {
  const { tokens, revoked } = layoutOf(root);
  const lists = await Promise.all([tokens, revoked].map((folder) => readdir(folder).catch(() => [])));
  const names = lists.map((list) => list.filter((name) => !name.startsWith(".")).sort());
  return createHash("sha256").update(JSON.stringify(names)).digest("base64url");
}
