import { fromBinary, toBinary } from "@bufbuild/protobuf";
import { type Message, MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { asBuffer, NO_BYTES } from "../bytes.ts";
import { MIB } from "../units.ts";

/**
 * Everything in a message but its id, body, TTL and delay. A run of messages mostly shares one head, so it is
 * decoded, checked and routed once, and stored and relayed as the bytes it came in.
 */
export class Head {
  #message: Message | undefined;

  constructor(readonly bytes: Buffer) {}

  static of(message: Message): Head {
    const bare = { ...message, id: "", body: NO_BYTES, ttlMs: undefined, delayMs: 0n };
    const head = new Head(asBuffer(toBinary(MessageSchema, bare)));
    head.#message = bare;
    return head;
  }

  /** Shared by every holder of the head: never change it. Throws if the bytes are not a Message. */
  get message(): Message {
    this.#message ??= fromBinary(MessageSchema, this.bytes);
    return this.#message;
  }
}

const MAX_CACHED_HEADS = 1024;
const MAX_CACHED_BYTES = MIB;

/** Gives equal bytes the same Head, so that what was worked out for one message serves the next. */
export class HeadCache {
  readonly #heads = new Map<string, Head>();
  #cachedBytes = 0;
  #last = new Head(NO_BYTES);

  get(source: Buffer, start = 0, end = source.length): Head {
    if (equalsRange(this.#last.bytes, source, start, end)) return this.#last;
    const key = source.toString("latin1", start, end);
    let head = this.#heads.get(key);
    if (head === undefined) {
      if (this.#heads.size >= MAX_CACHED_HEADS || this.#cachedBytes >= MAX_CACHED_BYTES) {
        this.#heads.clear();
        this.#cachedBytes = 0;
      }
      // A copy, so that a cached head does not pin the batch that brought it.
      head = new Head(Buffer.from(key, "latin1"));
      this.#heads.set(key, head);
      this.#cachedBytes += key.length;
    }
    this.#last = head;
    return head;
  }
}

function equalsRange(bytes: Buffer, source: Buffer, start: number, end: number): boolean {
  if (bytes.length !== end - start) return false;
  for (let index = bytes.length - 1; index >= 0; index--) if (bytes[index] !== source[start + index]) return false;
  return true;
}

/** Remembers a result for each head, for as long as the head itself lives. */
export function perHead<T>(compute: (head: Head) => T): (head: Head) => T {
  const results = new WeakMap<Head, T>();
  return (head) => {
    let result = results.get(head);
    if (result === undefined) {
      result = compute(head);
      results.set(head, result);
    }
    return result;
  };
}
