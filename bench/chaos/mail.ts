import { createHash } from "node:crypto";
import { Area, type Message, Priority } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import { direct, type MessageFields } from "../../test/support/index.ts";
import type { Book } from "./book.ts";
import type { Dice } from "./dice.ts";
import { AMQP_APP, APP, type Fleet, type Machine, TENANT, TOPIC } from "./fleet.ts";

const WEIGHTS = {
  plain: 150,
  urgent: 10,
  low: 10,
  delayed: 8,
  "short-lived": 8,
  broadcast: 6,
  misaddressed: 3,
  unwanted: 3,
  large: 1,
};
const KINDS = Object.entries(WEIGHTS).flatMap(([kind, weight]) => Array<string>(weight).fill(kind));

export interface Letter {
  serial: number;
  message: MessageFields;
}

/** Writes the messages of a run and reads them again, and tells the book of both. */
export class Mail {
  #serial = 0;
  readonly #sites: string[];

  constructor(
    private readonly fleet: Fleet,
    private readonly dice: Dice,
    readonly book: Book,
  ) {
    this.#sites = [...new Set(fleet.machines.map(({ site }) => site.name))];
  }

  write({ site, mode }: Machine, adapter: string): Letter {
    const { dice, fleet } = this;
    const serial = ++this.#serial;
    const kind = dice.pick(KINDS);
    const to = dice.pick(this.#sites);
    const targets = kind === "broadcast" ? this.#sites : [to];
    const isEmbedded = (name: string) =>
      fleet.machines.some((each) => each.site.name === name && each.mode === "embedded");
    const exactAt = mode === "cluster" || adapter === AMQP_APP ? [] : targets.filter(isEmbedded);
    const wantsNotice = kind !== "broadcast";
    this.book.intend({ serial, kind, source: `${site.name}/${adapter}`, targets, wantsNotice, exactAt });
    const byAmqp = to === "central" && fleet.amqpUrl !== undefined && dice.between(0, 1) === 1;
    const target = kind === "misaddressed" ? "nobody" : byAmqp ? AMQP_APP : APP;
    const everywhere = { topic: TOPIC, vessel: Area.WIDE, central: Area.WIDE, cloud: Area.WIDE };
    const special: Record<string, MessageFields> = {
      urgent: { priority: Priority.HIGH },
      low: { priority: Priority.LOW },
      delayed: { delayMs: BigInt(dice.between(1, 10_000)) },
      "short-lived": { ttlMs: BigInt(dice.between(1, 3000)) },
      broadcast: { target: undefined, broadcast: everywhere },
    };
    const body = bodyOf(serial, kind, kind === "large" ? dice.between(50_000, 400_000) : dice.between(0, 400));
    const common = { requestFeedback: wantsNotice, tenant: site.name === "cloud" ? TENANT : "" };
    return {
      serial,
      message: direct(adapter, `${to}/${target}`, body, { ...common, ...special[kind] } as MessageFields),
    };
  }

  /** Books a delivery. Gives its serial, or `reject` for one that the consumer must refuse, or nothing for a notice. */
  read({ id, body, source, notice }: Message, site: string): number | "reject" | undefined {
    if (notice !== undefined) return void this.book.noticed(notice.originalMessageId || notice.originalId, id);
    const [serial = "", kind = "", size = ""] = Buffer.from(body.subarray(0, 60)).toString("latin1").split(" ");
    if (!bodyOf(Number(serial), kind, Number(size) || 0).equals(body)) {
      return void this.book.complain(`message ${id} came to ${site} with a changed body`);
    }
    if (kind === "unwanted") return "reject";
    this.book.arrived(Number(serial), site, formatAddress(source));
    return Number(serial);
  }
}

/** The filling does not compress, so that a large body has to cross a link in many pieces. */
function bodyOf(serial: number, kind: string, size: number): Buffer {
  const filling = createHash("shake128", { outputLength: size }).update(String(serial)).digest();
  return Buffer.concat([Buffer.from(`${serial} ${kind} ${size} `), filling]);
}
