import { createHash } from "node:crypto";
import type { Cause } from "../../../gen/fairlead/v1/message_pb.ts";
import { FairleadError, invalid, messageOf, quote } from "../../../lib/errors.ts";
import { checkSizes } from "../../../lib/message/check.ts";
import { Head, perHead } from "../../../lib/message/head.ts";
import { type Draft, type Parcel, siteTag } from "../../../lib/message/parcel.ts";
import type { Directory } from "../../../lib/routing/directory.ts";
import type { Queue } from "../../../lib/routing/queue.ts";
import { stampPublished } from "../../../lib/routing/stamp.ts";
import { actingAdapter, type Caller } from "../../../lib/security/caller.ts";
import type { Site } from "../site.ts";
import { Gate } from "./gate.ts";
import { type Accepted, type Outcome, packOutcomes, unpackOutcomes } from "./outcomes.ts";
import type { Sorter } from "./sorter.ts";

/** A gRPC caller, or the AMQP portal, whose broadcasts need not name their sender. */
export type Sender = Caller | "portal";

/** Makes a repeat of a whole batch harmless. `content` is whatever must be the same in the repeat. */
export interface BatchKey {
  key: string;
  content: Uint8Array;
}

/** Takes messages from this site's adapters: checks them, gives them ids, and stores them. */
export class Publisher {
  readonly gate: Gate;
  readonly #origin: string;
  #serial = 0;
  #stampers = new Map<string, (head: Head) => Head | FairleadError>();
  #stampersFor: Directory | undefined;

  constructor(
    private readonly site: Site,
    private readonly sorter: Sorter,
  ) {
    this.gate = new Gate(site, sorter);
    this.#origin = siteTag(site.settings.site) + site.store.epoch.toString(36).padStart(10, "0");
  }

  /** Resolves, with an outcome for each draft, once those that were accepted are safe. */
  async publish(drafts: readonly Draft[], sender: Sender, batchKey?: BatchKey): Promise<Outcome[]> {
    const { store, backend } = this.site;
    const refusal = backend.refusal();
    if (refusal !== undefined) throw refusal;
    const stamp = this.#stamper(sender);
    const heads = drafts.map((draft) => this.#check(draft, stamp));
    const outcomes = await store.write(() =>
      batchKey === undefined ? this.#acceptAll(drafts, heads) : this.#acceptOnce(drafts, heads, batchKey),
    );
    await backend.safe();
    return outcomes;
  }

  /** The head as it would be stored, or why the draft would be refused whatever the load. */
  check(draft: Draft, sender: Sender): Head | FairleadError {
    return this.#check(draft, this.#stamper(sender));
  }

  /** Gives a draft its id and deadline. */
  mint({ head, body, ttlMs }: Draft): Parcel {
    const deadlineMs = ttlMs === undefined ? undefined : this.site.clock.now() + ttlMs;
    return { origin: this.#origin, serial: ++this.#serial, head, body, deadlineMs };
  }

  /** Puts a draft that cannot be accepted, and whose sender cannot be told so, in the ledger. */
  async fail(draft: Draft, cause: Cause, detail: string, queue?: Queue): Promise<void> {
    await this.site.store.write(() => this.sorter.fail(this.mint(draft), { cause, detail }, queue));
    await this.site.backend.safe();
  }

  #check(draft: Draft, stamp: (head: Head) => Head | FairleadError): Head | FairleadError {
    try {
      checkSizes(draft, this.site.settings);
    } catch (error) {
      return error as FairleadError;
    }
    return stamp(draft.head);
  }

  #stamper(sender: Sender): (head: Head) => Head | FairleadError {
    const { directory, settings } = this.site;
    if (this.#stampersFor !== directory) this.#stampers = new Map();
    this.#stampersFor = directory;
    const name = sender === "portal" ? " portal" : sender.role === "adapter" ? sender.name : "";
    const stamp =
      this.#stampers.get(name) ??
      perHead((head) => {
        try {
          const named = head.message.source?.adapter ?? "";
          const adapter = sender === "portal" ? named : actingAdapter(sender, named, "source.adapter");
          return Head.of(stampPublished(head.message, adapter, directory, settings, sender === "portal"));
        } catch (error) {
          return error instanceof FairleadError ? error : invalid("message", messageOf(error), "MALFORMED");
        }
      });
    this.#stampers.set(name, stamp);
    return stamp;
  }

  #acceptOnce(drafts: readonly Draft[], heads: (Head | FairleadError)[], { key, content }: BatchKey): Outcome[] {
    const adapter = heads.find((head) => head instanceof Head)?.message.source?.adapter ?? "";
    const result = this.#once(["batch", adapter, key], digestOf(content), () => this.#acceptAll(drafts, heads));
    if (result instanceof FairleadError) throw result;
    return result;
  }

  /** Runs `accept` unless the key is known. A key is kept only if something was accepted under it. */
  #once(key: string[], digest: string, accept: () => Outcome[]): Outcome[] | FairleadError {
    const { store, clock, settings } = this.site;
    const known = store.receipts.get<[string, unknown[]]>(key, clock.now() - settings.idempotencyWindow);
    if (known?.[0] === digest) return unpackOutcomes(known[1]);
    if (known !== undefined) {
      const problem = `idempotency_key: ${quote(key.at(-1) ?? "")} was used for other content; give a new key`;
      return new FairleadError("ALREADY_EXISTS", problem, { field: "idempotency_key", reason: "KEY_REUSED" });
    }
    const outcomes = accept();
    if (outcomes.some((outcome) => !(outcome instanceof FairleadError))) {
      store.receipts.add(key, clock.now(), [digest, packOutcomes(outcomes)]);
    }
    return outcomes;
  }

  #acceptAll(drafts: readonly Draft[], heads: (Head | FairleadError)[]): Outcome[] {
    const { store, totals, observer } = this.site;
    const admit = this.gate.forBatch();
    const parcels: Parcel[] = [];
    const accept = ({ body, ttlMs, delayMs }: Draft, head: Head): Outcome => {
      const draft = { head, body, ttlMs, delayMs };
      const plan = delayMs > 0 ? undefined : this.sorter.plan(head);
      const refusal = admit(draft, plan);
      if (refusal !== undefined) return refusal;
      const parcel = this.mint(draft);
      if (plan === undefined) this.sorter.delay(parcel, this.site.clock.now() + delayMs);
      else {
        this.sorter.replaceDelayed(parcel);
        this.sorter.sort(parcel, plan);
      }
      parcels.push(parcel);
      return parcel satisfies Accepted;
    };
    const outcomes = drafts.map((draft, index): Outcome => {
      const head = heads[index] as Head | FairleadError;
      if (head instanceof FairleadError) return head;
      const { idempotencyKey, source, tenant } = head.message;
      if (idempotencyKey === "") return accept(draft, head);
      const key = ["message", source?.adapter ?? "", tenant, idempotencyKey];
      const result = this.#once(key, contentDigest(head, draft.body), () => [accept(draft, head)]);
      return result instanceof FairleadError ? result : (result[0] as Outcome);
    });
    store.afterCommit(() => {
      totals.accepted += parcels.length;
      for (const outcome of outcomes) if (outcome instanceof FairleadError) totals.refused++;
      for (const parcel of parcels) {
        totals.meter(parcel.head.message.source?.adapter ?? "").total++;
        observer?.accepted(parcel);
      }
    });
    return outcomes;
  }
}

function digestOf(...parts: (Uint8Array | string)[]): string {
  const hash = createHash("sha256");
  for (const part of parts) hash.update(part);
  return hash.digest("base64url").slice(0, 16);
}

/** A retry may order its headers anew, run under a new trace, or be marked by the broker: none is other content. */
function contentDigest({ message }: Head, body: Uint8Array): string {
  const headers = Object.entries(message.headers).filter(([name]) => name !== "traceparent" && name !== "tracestate");
  const bare = { ...message, headers: Object.fromEntries(headers.sort()), possibleRepeat: false };
  return digestOf(`${body.length} `, body, Head.of(bare).bytes);
}
