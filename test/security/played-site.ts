import { readFileSync } from "node:fs";
import { join } from "node:path";
import { create } from "@bufbuild/protobuf";
import { credentials } from "@grpc/grpc-js";
import { onTestFinished } from "vitest";
import { MessageSchema } from "../../gen/fairlead/v1/message_pb.ts";
import { peerOf } from "../../lib/address.ts";
import { Head } from "../../lib/message/head.ts";
import { priorityRank, siteTag } from "../../lib/message/parcel.ts";
import { MIB } from "../../lib/units.ts";
import { BrotliCodec } from "../../services/router/link/brotli.ts";
import { encodePayload } from "../../services/router/link/payload.ts";
import { type MessageFields, type Site, until } from "../support/index.ts";
import { caOf } from "../support/secure.ts";
import { dialSync, SyncPeer } from "../support/sync-peer.ts";

let boots = 0;

/** A site below, played by a test, which writes whatever it likes on a link with mutual TLS. */
export class PlayedSite {
  readonly peer: SyncPeer;
  readonly #codec = new BrotliCodec(16);
  readonly #boot = `boot${++boots}`;
  #frames = 0;

  /** It shows the certificate in the folder `tls`, if given, and says Hello as `claimed`: a vessel or `tenant:<id>`. */
  constructor(above: Site, tls: string | undefined, claimed: string, hello = {}) {
    const [key, certificate] = ["site.key", "site.crt"].map((file) => tls && readFileSync(join(tls, file)));
    const { stream, close } = dialSync(above, credentials.createSsl(readFileSync(caOf(above)), key, certificate));
    onTestFinished(close);
    this.peer = new SyncPeer(stream);
    const limits = { maxBodyBytes: MIB, maxHeadBytes: 32_768, heartbeatMs: 600_000 };
    const value = { ...peerOf(claimed), version: 1, minVersion: 1, boot: this.#boot, store: "s", ...limits, ...hello };
    this.peer.send({ kind: { case: "hello", value } });
  }

  /** "linked", or what it was told instead: why it must wait, or why it was sent away. */
  answer(): Promise<string> {
    return until(() => {
      const { frames, ending } = this.peer;
      if (frames.some(({ kind }) => kind.case === "hello")) return "linked";
      const waits = frames.flatMap(({ kind }) => (kind.case === "wait" ? `waits: ${kind.value}` : []));
      return ending === undefined
        ? waits.find((why) => !why.includes("being checked"))
        : `ended: ${decodeURIComponent(ending)}`;
    });
  }

  /** Sends one message as it is, under the id `<origin>-<serial>`, and waits until it is stored. */
  async send(fields: MessageFields, origin = `${siteTag("nobody")}0`, serial = this.#frames + 1): Promise<void> {
    const message = create(MessageSchema, fields);
    const position = ++this.#frames;
    const parcel = { origin, serial, position, head: Head.of(message), body: message.body, deadlineMs: undefined };
    const { data, restart } = await this.#codec.compress(encodePayload(priorityRank(message), this.#boot, [parcel], 0));
    this.peer.send({ kind: { case: "data", value: data }, restart });
    await until(() => this.peer.frames.some(({ kind }) => kind.case === "ack" && kind.value >= position));
  }
}
