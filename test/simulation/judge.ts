import type { Failure } from "../../gen/fairlead/v1/failure_pb.ts";
import { Area, Cause, type Message } from "../../gen/fairlead/v1/message_pb.ts";
import { formatAddress } from "../../lib/address.ts";
import type { FairleadError } from "../../lib/errors.ts";
import type { Lease } from "../../lib/inboxes/dispatcher.ts";
import { idOf, type Parcel } from "../../lib/message/parcel.ts";
import { inboxOf } from "../../lib/routing/queue.ts";
import type { Life, Machine } from "./machine.ts";
import type { World } from "./world.ts";

/** A message as its sender knows it, and what has become of it. */
export interface Letter {
  number: number;
  from: Machine;
  fleet: string;
  message: Message;
  bodyBytes: number;
  writtenMs: number;
  /** Its id, if its sender was told that it was accepted. */
  answer?: string | FairleadError;
  /** Its place among all that were stored, and when that was. */
  stored?: { turn: number; atMs: number };
  /** The machines that have held it or its notice. */
  heldBy: Set<Machine>;
  /** A store that had held it was wiped or restored, which the promises make an exception for. */
  excused: boolean;
  /** Places are `<machine> <queue>`. */
  entered: Set<string>;
  seen: Set<string>;
  handled: Set<string>;
  failedAt: Set<Machine>;
  notices: { entered: number; handled: boolean; failed: boolean };
}

export function bodyOf({ number, bodyBytes }: Pick<Letter, "number" | "bodyBytes">): Buffer {
  return Buffer.alloc(bodyBytes, `${number} at sea; `);
}

/** A promise was broken. */
export class Broken extends Error {
  constructor(
    readonly promise: "lost" | "once" | "order" | "notice" | "tenant" | "whole" | "time" | "drain",
    text: string,
    readonly numbers: number[] = [],
  ) {
    super(text);
  }
}

/** Sees every commit, delivery and ledger entry of a run, and holds them against the promises. */
export class Judge {
  readonly letters: Letter[] = [];
  broken: Broken | undefined;
  readonly #byId = new Map<string, Letter>();
  readonly #lastInOrder = new Map<string, Letter>();
  readonly #unregistered = new Set<Machine>();
  readonly #unnotedSteps = new Set<{ machine: Machine }>();
  #turns = 0;

  constructor(private readonly world: World) {}

  written(from: Machine, fleet: string, message: Message, bodyBytes: number): Letter {
    const letter: Letter = {
      ...{ number: this.letters.length, from, fleet, message, bodyBytes, writtenMs: this.world.time.nowMs },
      ...{ heldBy: new Set(), excused: false, entered: new Set(), seen: new Set(), handled: new Set() },
      ...{ failedAt: new Set(), notices: { entered: 0, handled: false, failed: false } },
    };
    message.messageId = `${letter.number}`;
    const { target, broadcast, ttlMs, delayMs, priority, replaceKey } = message;
    const facts = JSON.stringify({
      bodyBytes,
      priority,
      ttlMs: ttlMs && Number(ttlMs),
      delayMs: Number(delayMs),
      replaceKey,
    });
    const to =
      broadcast === undefined ? formatAddress(target) : `${broadcast.topic} ${Object.values(broadcast).slice(2)}`;
    this.#say(letter, `is sent from ${from.name} to ${to} of fleet ${fleet}: ${facts}`);
    this.letters.push(letter);
    return letter;
  }

  answered(letter: Letter, answer: string | FairleadError): void {
    letter.answer = answer;
    this.#say(letter, typeof answer === "string" ? `is accepted as ${answer}` : `is refused: ${answer.message}`);
    if (typeof answer !== "string" && letter.stored !== undefined)
      this.#break("once", letter, "was refused, yet is stored");
  }

  /** Hears of every entry that a Router commits. */
  watch(machine: Machine, { router: { store } }: Life): void {
    const append = store.entries.append.bind(store.entries);
    store.entries.append = (lane, parcel, indexing) => {
      append(lane, parcel, indexing);
      store.afterCommit(() => this.#committed(machine, lane.queue, parcel));
    };
  }

  delivered(machine: Machine, queue: string, { item, redelivered }: Lease): void {
    const letter = this.#letterOf(item.head.message);
    if (letter === undefined || item.head.message.notice !== undefined) return;
    const place = `${machine.name} ${queue}`;
    this.#say(letter, `is ${redelivered ? "redelivered" : "delivered"} from ${place}`);
    if (!bodyOf(letter).equals(item.body.subarray())) this.#break("whole", letter, "is delivered with another body");
    if (letter.seen.has(place) && !redelivered) this.#break("once", letter, "is delivered again, and not marked so");
    if (!letter.seen.has(place) && !redelivered) this.#keepsOrder(letter, `delivery from ${place}`);
    letter.seen.add(place);
  }

  handled(machine: Machine, queue: string, { head: { message } }: Parcel): void {
    const letter = this.#letterOf(message);
    if (letter === undefined) return;
    if (message.notice === undefined) letter.handled.add(`${machine.name} ${queue}`);
    else letter.notices.handled = true;
  }

  recorded(machine: Machine, { message, cause, detail, bodyLost }: Failure): void {
    const letter = this.#letterOf(message);
    if (letter === undefined) return;
    const isNotice = message.notice !== undefined;
    this.#say(
      letter,
      `${isNotice ? "has its notice" : "is"} in the ledger of ${machine.name}: ${Cause[cause]}, ${detail}`,
    );
    if (isNotice) letter.notices.failed = true;
    if (isNotice) return;
    letter.failedAt.add(machine);
    if (bodyLost || !bodyOf(letter).equals(message.body))
      this.#break("whole", letter, "is in a ledger with another body");
    if (cause === Cause.OTHER) this.#break("whole", letter, "fails for no good cause");
    if (cause === Cause.EXPIRED && this.#isEarly(letter, letter.message.ttlMs ?? 10n ** 9n)) {
      this.#break("time", letter, "expires before its TTL has run");
    }
  }

  restored(machine: Machine): void {
    for (const letter of this.letters) letter.excused ||= letter.heldBy.has(machine);
  }

  unregistered(machine: Machine): void {
    this.#unregistered.add(machine);
  }

  /** A step that a power cut hides, before the Router has noted it or while it is down, is taken for downtime. */
  clockStepped(machine: Machine): void {
    const { life } = machine;
    const step = { machine };
    this.#unnotedSteps.add(step);
    this.world.time.after(
      1100,
      () => life?.over === false && !life.router.clock.hasStepped && this.#unnotedSteps.delete(step),
    );
  }

  /** Once every queue is empty: each accepted message has an end. */
  close(): void {
    for (const letter of this.letters) {
      const { answer, message, handled, failedAt, notices } = letter;
      if (typeof answer !== "string" || this.#wasReplaced(letter)) continue;
      if (message.broadcast === undefined) {
        if (handled.size + failedAt.size === 0)
          this.#break("lost", letter, "was accepted, and is neither delivered nor in a ledger");
        if (failedAt.size > 0 && message.requestFeedback && !notices.handled && !notices.failed) {
          this.#break("notice", letter, "failed, and its sender was never told");
        }
        continue;
      }
      for (const machine of this.#reachOf(letter)) {
        const way = this.#wayOf(letter.from, machine);
        if (handled.has(`${machine.name} broadcast/app`) || way.some((each) => failedAt.has(each))) continue;
        if (way.length === 1 || !way.some((each) => this.#unregistered.has(each)))
          this.#break("lost", letter, `never reached ${machine.name}`);
      }
    }
  }

  #committed(machine: Machine, queue: string, parcel: Parcel): void {
    const { message } = parcel.head;
    const letter = this.#letterOf(message);
    if (letter === undefined) return;
    const inbox = inboxOf(queue);
    const place = `${machine.name} ${queue}`;
    this.#say(letter, `${message.notice === undefined ? "enters" : "has a notice that enters"} ${place}`);
    letter.heldBy.add(machine);
    // A sender's retry after a restore is stored anew, and so replaces what came between.
    if (letter.excused && machine === letter.from && letter.answer === undefined) letter.stored = undefined;
    letter.stored ??= { turn: this.#turns++, atMs: this.world.time.nowMs };
    const tenant = machine.fleet || message.tenant;
    if (tenant !== letter.fleet || (inbox?.adapter === "for-b" && tenant !== "b")) {
      this.#break("tenant", letter, `of fleet ${letter.fleet} enters ${place} as ${tenant}`, true);
    }
    if ((this.#byId.get(`${letter.fleet} ${idOf(parcel)}`) ?? letter) !== letter)
      this.#break("once", letter, "has another's id", true);
    this.#byId.set(`${letter.fleet} ${idOf(parcel)}`, letter);
    if (inbox === undefined) return;
    if (message.notice !== undefined) {
      if (machine !== letter.from || queue !== "feedback/app")
        this.#break("notice", letter, "has a notice for another", true);
      if (++letter.notices.entered > 1) this.#break("notice", letter, "gives a second notice");
      if (!letter.message.requestFeedback) this.#break("notice", letter, "gives a notice that was not asked for", true);
      return;
    }
    const { target, delayMs } = letter.message;
    const meant =
      target === undefined
        ? this.#reachOf(letter).includes(machine)
        : formatAddress(target) === `${machine.site}/${inbox.adapter}`;
    if (!meant) this.#break("whole", letter, `enters ${place}, which it was not for`, true);
    if (letter.entered.has(place)) this.#break("once", letter, `enters ${place} a second time`);
    if (this.#isEarly(letter, delayMs)) this.#break("time", letter, "arrives before its delay has run");
    letter.entered.add(place);
    this.#keepsOrder(letter, `entry into ${place}`);
  }

  #keepsOrder(letter: Letter, step: string): void {
    const { priority, delayMs } = letter.message;
    if (delayMs > 0n || letter.excused) return;
    const key = `${letter.from.name} ${letter.fleet} ${priority} ${step}`;
    const last = this.#lastInOrder.get(key);
    this.#lastInOrder.set(key, letter);
    if (last === undefined || last.excused || last.stored.turn <= letter.stored.turn) return;
    this.broken ??= new Broken("order", `#${letter.number} follows #${last.number} in ${step}`, [
      letter.number,
      last.number,
    ]);
  }

  #isEarly(letter: Letter, afterMs: bigint): boolean {
    if ([...this.#unnotedSteps].some(({ machine }) => letter.heldBy.has(machine))) return false;
    return this.world.time.nowMs < letter.stored.atMs + Number(afterMs);
  }

  /** A delayed message may be overtaken by an older one, so any other under its key counts. */
  #wasReplaced(letter: Letter): boolean {
    const identity = ({ from, fleet, message: { target, broadcast, replaceKey } }: Letter) =>
      JSON.stringify([from.name, fleet, target, broadcast, replaceKey]);
    if (letter.message.replaceKey === "") return false;
    return this.letters.some(
      (other) => other.stored?.turn > letter.stored?.turn && identity(other) === identity(letter),
    );
  }

  #reachOf({ from, fleet, message: { broadcast } }: Letter): Machine[] {
    if (broadcast.topic === "gossip") return [];
    return this.world.machines.filter((machine) => {
      if (machine.site === "cloud") return broadcast.cloud !== Area.NONE;
      if (machine.fleet !== fleet) return false;
      if (machine.site === "central") return broadcast.central !== Area.NONE;
      return broadcast.vessel === Area.WIDE || machine === from;
    });
  }

  #wayOf(from: Machine, to: Machine): Machine[] {
    const central = this.world.machines.find(
      ({ site, fleet }) => site === "central" && fleet === (from.fleet || to.fleet),
    );
    return from === to ? [from] : [from, central, to];
  }

  #letterOf({ notice, messageId }: Message): Letter | undefined {
    return this.letters[notice?.originalMessageId ?? messageId];
  }

  #say({ number }: Letter, text: string): void {
    this.world.story.message(number, text);
  }

  #break(promise: Broken["promise"], letter: Letter, text: string, evenIfExcused = promise === "whole"): void {
    if (evenIfExcused || !letter.excused)
      this.broken ??= new Broken(promise, `#${letter.number} ${text}`, [letter.number]);
  }
}
