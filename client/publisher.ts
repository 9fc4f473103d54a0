import type { Head } from "../lib/message/head.ts";
import {
  BROADCAST_OPTIONS,
  type BroadcastOptions,
  broadcastFields,
  headOf,
  optionFields,
  SEND_OPTIONS,
  type SendOptions,
  type Target,
  targetFields,
} from "./envelope.ts";
import type { ClientSettings, Line, Lines } from "./line.ts";
import { checkNames, wholeNumber } from "./options.ts";
import { encodeBody, serializerFor } from "./serializers.ts";
import type { Receipt } from "./transports/transport.ts";

type Options = SendOptions<never> & BroadcastOptions<never>;

/** All of a message but its body: checked, encoded and given its transport. */
interface Envelope {
  head: Head;
  line: Line;
  contentType: string;
}

const NO_OPTIONS: Options = {};
const MAX_ENVELOPES = 1024;

/** Sends and broadcasts. A run of messages mostly shares one envelope, so each costs little more than its body. */
export class Publisher {
  readonly #direct = new Map<string, Envelope>();
  /** By their target or topic and options, as JSON. */
  readonly #others = new Map<string, Envelope>();

  constructor(
    private readonly lines: Lines,
    private readonly settings: ClientSettings,
  ) {}

  send(to: Target, body: unknown, options: SendOptions<never> = NO_OPTIONS): Promise<Receipt> {
    return this.#publish(false, to, body, options);
  }

  broadcast(topic: string, body: unknown, options: BroadcastOptions<never> = NO_OPTIONS): Promise<Receipt> {
    return this.#publish(true, topic, body, options);
  }

  #publish(broadcast: boolean, to: Target, body: unknown, options: Options): Promise<Receipt> {
    try {
      const serializer = options.serializer ?? this.settings.serializer ?? serializerFor(body);
      const { head, line } = this.#envelope(broadcast, to, serializer.contentType, options);
      const ttlMs = wholeNumber("ttlMs", options.ttlMs, 0);
      return line.publish(head, encodeBody(body, serializer), ttlMs, wholeNumber("delayMs", options.delayMs, 0) ?? 0);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #envelope(broadcast: boolean, to: Target, contentType: string, options: Options): Envelope {
    const plain = options === NO_OPTIONS && typeof to === "string" && !broadcast;
    const unique = (options.idempotencyKey ?? options.messageId ?? options.seq) !== undefined;
    if (unique) return this.#make(broadcast, to, contentType, options);
    const cache = plain ? this.#direct : this.#others;
    const key = plain ? to : JSON.stringify([broadcast, to, options]);
    let envelope = cache.get(key);
    if (envelope?.contentType !== contentType) {
      envelope = this.#make(broadcast, to, contentType, options);
      if (cache.size >= MAX_ENVELOPES) cache.clear();
      cache.set(key, envelope);
    }
    return envelope;
  }

  #make(broadcast: boolean, to: Target, contentType: string, options: Options): Envelope {
    checkNames(options, broadcast ? BROADCAST_OPTIONS : SEND_OPTIONS);
    const fields = {
      ...optionFields(options),
      ...(broadcast ? broadcastFields(to as string, options) : targetFields(to)),
    };
    const head = headOf(this.settings.adapter, fields, contentType);
    const line = this.lines.pick(fields);
    line.check(fields);
    return { head, line, contentType };
  }
}
