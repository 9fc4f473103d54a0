import { deserialize, serialize } from "node:v8";
import { MIB } from "../lib/units.ts";
import type { Handler } from "./handler.ts";
import { type Message, Received } from "./message.ts";
import { checkNames } from "./options.ts";
import type { Store } from "./store.ts";

export interface IdempotentOptions<Body = unknown> {
  /** Where handled keys are kept. Default: the latest 100,000 in memory, which a restart forgets. */
  store?: Store;
  /** What makes two messages of one tenant the same. Default: the message's id. */
  key?(message: Message<Body>): string;
}

/**
 * Runs `handler` once for each key. A repeat is acknowledged, and a repeated request gets the first reply again. A
 * call that throws, retries or rejects is not remembered. For handlers that acknowledge automatically.
 */
export function idempotent<Body = unknown, Reply = unknown>(
  handler: Handler<Body, Reply>,
  options: IdempotentOptions<Body> = {},
): Handler<Body, Reply> {
  checkNames(options, ["store", "key"]);
  const { store = new RecentKeys(), key: keyOf = ({ id }) => id } = options;
  const running = new Map<string, Promise<Reply>>();
  const once = async (key: string, message: Message<Body>): Promise<Reply> => {
    const known = await store.get(key);
    if (typeof known === "string")
      return known === DONE ? (undefined as Reply) : deserialize(Buffer.from(known, "base64"));
    const result = await handler(message);
    const received = message instanceof Received ? message : undefined;
    if (received?.declined) return result;
    await received?.replied?.stored;
    const reply = received?.replied ? received.replied.body : result;
    await store.set(key, message.scope === "REQUEST" ? serialize(reply).toString("base64") : DONE);
    return result;
  };
  return (message) => {
    const given = keyOf(message);
    // An empty key would make every message a repeat of the first.
    if (typeof given !== "string" || given === "")
      throw new Error("idempotent: the message's key is empty or not a string");
    // One tenant must not get another's reply, or make its message look like a repeat.
    const key = message.tenant ? JSON.stringify([message.tenant, given]) : given;
    // A repeat waits for the call before it, and then asks the store whether that one did the work.
    const run = (): Promise<Reply> => once(key, message);
    const result = (running.get(key)?.then(run, run) ?? run()).finally(() => {
      if (running.get(key) === result) running.delete(key);
    });
    running.set(key, result);
    return result;
  };
}

const DONE = "-";
const MAX_KEYS = 100_000;
const MAX_BYTES = 32 * MIB;

class RecentKeys implements Store {
  readonly #values = new Map<string, string>();
  readonly #oldest = this.#values.entries();
  #bytes = 0;

  get(key: string): string | undefined {
    return this.#values.get(key);
  }

  set(key: string, value: string): void {
    this.#values.set(key, value);
    this.#bytes += key.length + value.length;
    while (this.#values.size > MAX_KEYS || this.#bytes > MAX_BYTES) {
      // A Map's iterator sees later entries too, and starting a new one each time would walk every deleted slot.
      const [oldKey, oldValue] = this.#oldest.next().value as [string, string];
      this.#values.delete(oldKey);
      this.#bytes -= oldKey.length + oldValue.length;
    }
  }
}
