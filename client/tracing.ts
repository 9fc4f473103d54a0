import type { Message } from "../gen/fairlead/v1/message_pb.ts";

/** The trace of one outgoing message. */
export interface SendTrace {
  /** Added to the message's own. */
  readonly headers: Record<string, string>;
  /** The site has stored the message; over AMQP its id is empty. */
  stored(id: string): void;
  failed(error: unknown): void;
}

/**
 * Called for every outgoing message in its sender's async context, before batching. `message` is shared and has no
 * body. Gives undefined when nothing is traced, which must cost next to nothing.
 */
export function traceSend(_message: Message, _adapter: string): SendTrace | undefined {
  return undefined;
}

/** Wraps every call of a handler, with its reply. `message` is shared and has neither id nor body. */
export function traceHandler<T>(_message: Message, _id: string, _adapter: string, run: () => Promise<T>): Promise<T> {
  return run();
}
