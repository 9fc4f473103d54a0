import { create, type MessageInitShape } from "@bufbuild/protobuf";
import { type Frame, FrameSchema } from "../../../gen/fairlead/v1/sync_pb.ts";
import type { Cancel, Clock } from "../../../lib/clock.ts";
import { FairleadError, messageOf } from "../../../lib/errors.ts";
import { formatDuration } from "../../../lib/units.ts";
import { broken, type Wire } from "./wire.ts";

/** A link that is silent for this many heartbeats is dead. */
export const SILENT_BEATS = 2.5;
export const SILENCE = "nothing was heard";

/** A wire that is read, kept alive and watched for silence, from its first byte to its last. */
export class Connection {
  /** Gets each frame but heartbeats. The next is not read until it resolves; if it throws, the connection closes. */
  onFrame: (frame: Frame) => void | Promise<void> = () => {};
  /** Resolves with why it ended. */
  readonly closed: Promise<FairleadError>;
  heardMs: number;
  #end: ((error: FairleadError) => void) | undefined;
  #onClose: ((why: FairleadError) => void) | undefined;
  #spokeMs: number;
  #receivedBytes = 0;
  #timer: Cancel;

  /** It closes unless `keepAlive` is called within `greetingMs`. */
  constructor(
    readonly wire: Wire,
    private readonly clock: Clock,
    greetingMs: number,
  ) {
    this.heardMs = this.#spokeMs = clock.now();
    this.closed = new Promise((resolve) => {
      this.#end = resolve;
    });
    this.#timer = clock.after(greetingMs, () => this.close(broken(`no answer within ${formatDuration(greetingMs)}`)));
    void this.#read();
  }

  get open(): boolean {
    return this.#end !== undefined;
  }

  /** Runs `action` the moment that the connection closes, before anything else can happen. */
  whenClosing(action: (why: FairleadError) => void): void {
    this.#onClose = action;
  }

  send(frame: MessageInitShape<typeof FrameSchema>): void {
    if (!this.open) return;
    this.#spokeMs = this.clock.now();
    this.wire.send(create(FrameSchema, frame));
  }

  keepAlive(heartbeatMs: number): void {
    this.#timer();
    if (!this.open) return;
    const stepMs = heartbeatMs / 4;
    const dueMs = this.clock.now() + stepMs;
    this.#timer = this.clock.after(stepMs, () => {
      const nowMs = this.clock.now();
      // Any byte proves the peer alive, since one frame can take long. And if this process was held up, what came
      // meanwhile has not been read yet.
      if (this.wire.receivedBytes !== this.#receivedBytes || nowMs - dueMs > 2 * stepMs) this.#heard();
      if (nowMs - this.heardMs >= SILENT_BEATS * heartbeatMs) {
        return this.close(broken(`${SILENCE} for ${formatDuration(nowMs - this.heardMs)}`));
      }
      if (nowMs - this.#spokeMs > heartbeatMs - stepMs / 2) this.send({});
      this.keepAlive(heartbeatMs);
    });
  }

  close(error: unknown): void {
    const end = this.#end;
    if (end === undefined) return;
    const why = error instanceof FairleadError ? error : broken(messageOf(error));
    this.#end = undefined;
    this.#timer();
    this.wire.close(why);
    end(why);
    this.#onClose?.(why);
  }

  #heard(): void {
    this.heardMs = this.clock.now();
    this.#receivedBytes = this.wire.receivedBytes;
  }

  async #read(): Promise<void> {
    try {
      for await (const frame of this.wire.frames) {
        if (!this.open) return;
        this.#heard();
        if (frame.kind.case !== undefined) await this.onFrame(frame);
      }
      this.close(broken("the other site closed the connection"));
    } catch (error) {
      this.close(error);
    }
  }
}
