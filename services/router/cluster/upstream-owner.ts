import { Broker, replyCode } from "../../../lib/amqp/broker.ts";
import { sleep } from "../../../lib/clock.ts";
import { keepTrying } from "../../../lib/keep-trying.ts";
import type { Bridge } from "../bridge/bridge.ts";

const LOCK_QUEUE = "q.fairlead.owner.upstream";
const CLAIM_MS = 1000;

/** Settles which machine dials the tier above: the one whose connection holds an exclusive queue. */
export class UpstreamOwner {
  #owns = false;

  constructor(private readonly bridge: Bridge) {}

  get owns(): boolean {
    return this.#owns;
  }

  /** A machine that can keep nothing lets another have the link. */
  async run(): Promise<void> {
    const { site, stopping, log } = this.bridge;
    const broker = new Broker({
      urls: site.settings.rabbitmq,
      name: `fairlead router of ${site.settings.site} (upstream)`,
    });
    const isFit = (): boolean => !stopping.aborted && site.backend.refusal() === undefined;
    await keepTrying("claiming the link to the tier above", stopping, log, async (working) => {
      if (!isFit()) return sleep(CLAIM_MS / 4, stopping);
      const { channel, closed, close } = await broker.channel();
      try {
        await broker.answered(channel.assertQueue(LOCK_QUEUE, { exclusive: true, durable: false }));
        working();
        this.#owns = true;
        while (!closed.aborted && isFit()) await sleep(CLAIM_MS / 4, closed);
        this.#owns = false;
        broker.drop("is let go, so that another machine may dial");
      } catch (error) {
        if (replyCode(error) !== 405) throw error;
        working();
        await sleep(CLAIM_MS, stopping);
      } finally {
        await close();
      }
    });
    await broker.close();
  }
}
