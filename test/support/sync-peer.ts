import { fromBinary, type MessageInitShape } from "@bufbuild/protobuf";
import { Client, credentials, Server, ServerCredentials, type ServerDuplexStream } from "@grpc/grpc-js";
import { type Frame, type FrameSchema, SyncRequestSchema, SyncService } from "../../gen/fairlead/v1/sync_pb.ts";
import { encode, passThrough, pathOf } from "../../lib/grpc/codec.ts";
import type { Site } from "./site.ts";
import { until } from "./until.ts";

const SYNC = pathOf(SyncService.method.sync);

type FrameFields = MessageInitShape<typeof FrameSchema>;

/** A SyncRequest and a SyncResponse are encoded alike. */
export function frameOf(bytes: Uint8Array): Frame {
  return fromBinary(SyncRequestSchema, bytes).frame as Frame;
}

/** One end of a link, played by a test. It acknowledges every numbered frame, and stores nothing. */
export class SyncPeer {
  /** What it has heard, with any `data` left out. */
  readonly frames: Frame[] = [];
  /** Why the other end closed the stream, once it has. */
  ending: string | undefined;
  #numbered = 0;

  constructor(readonly stream: NodeJS.ReadWriteStream) {
    stream.on("data", (bytes: Buffer) => {
      const frame = frameOf(bytes);
      if (frame.kind.case !== "data") this.frames.push(frame);
      if (frame.kind.case === "data" || frame.kind.case === "state")
        this.send({ kind: { case: "ack", value: BigInt(++this.#numbered) } });
    });
    stream.on("error", (error) => Object.assign(this, { ending: error.message }));
  }

  /** Bytes are sent as they are. */
  send(frame: FrameFields | Uint8Array): void {
    this.stream.write(encode(SyncRequestSchema, frame instanceof Uint8Array ? frame : { frame }));
  }

  /** Waits for a frame of this kind, and gives its content. */
  async heard(kind: Frame["kind"]["case"]) {
    const frame = await until(() => this.frames.find((each) => each.kind.case === kind), { what: `a ${kind} frame` });
    return frame.kind.value;
  }
}

/** Opens a Sync stream to a site, as bytes. */
export function dialSync(site: Site, shown = credentials.createInsecure()) {
  const options = {
    "grpc.use_local_subchannel_pool": 1,
    "grpc.enable_http_proxy": 0,
    "grpc.ssl_target_name_override": "localhost",
  };
  const client = new Client(site.address("sync"), shown, options);
  const stream = client.makeBidiStreamRequest(SYNC, passThrough, passThrough).on("error", () => {});
  const close = (): void => {
    stream.cancel();
    client.close();
  };
  return { stream, close };
}

/** Listens where a site can dial it as its `--upstream`. */
export async function serveSync(accept: (stream: ServerDuplexStream<Buffer, Buffer>) => void) {
  const server = new Server();
  server.register(SYNC, accept, passThrough, passThrough, "bidi");
  const port = await new Promise<number>((resolve, reject) => {
    server.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (error, bound) =>
      error ? reject(error) : resolve(bound),
    );
  });
  return { url: `http://127.0.0.1:${port}`, close: () => server.forceShutdown() };
}
