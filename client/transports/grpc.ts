import { fromBinary } from "@bufbuild/protobuf";
import { RefusalSchema, RouterService } from "../../gen/fairlead/v1/router_pb.ts";
import { FairleadError, invalid, messageOf, quote } from "../../lib/errors.ts";
import { type ClientAccess, isOutage, Upstream } from "../../lib/grpc/client.ts";
import { type MessageParts, splitMessage } from "../../lib/message/encoding.ts";
import { HeadCache } from "../../lib/message/head.ts";
import { errorOfRefusal } from "../../lib/message/refusal.ts";
import { BYTES, FieldReader, VARINT } from "../../lib/message/wire.ts";
import { INBOX_KINDS } from "../../lib/routing/queue.ts";
import { clientAccess } from "../../lib/security/client-access.ts";
import { checkNames } from "../options.ts";
import {
  type Arrival,
  type Connection,
  OPEN,
  type Receipt,
  type ReceiveOptions,
  type Session,
  type Transport,
} from "./transport.ts";

export interface GrpcOptions {
  /** The Router's HOST:PORT, or several to fail over among. Default: `FAIRLEAD_AT`, or `127.0.0.1:7400`. */
  at?: string | string[];
  /** The adapter's token, which implies TLS. Default: `FAIRLEAD_TOKEN`. */
  token?: string;
  /** Use TLS, and trust this certificate authority: its PEM, or its file's path. Default: `FAIRLEAD_CA`. */
  ca?: string | Uint8Array;
  /** Use TLS, and trust the system's authorities. */
  tls?: boolean;
}

/** Reaches a site through its Router's gRPC API. */
export function grpc(options: GrpcOptions = {}): Transport {
  checkNames(options, ["at", "token", "ca", "tls"]);
  const { env } = process;
  const { at = (env.FAIRLEAD_AT || "127.0.0.1:7400").split(","), token = env.FAIRLEAD_TOKEN, tls } = options;
  const addresses = [at].flat().map(checkAddress);
  if (addresses.length === 0) throw invalid("at", "the list is empty; give at least one HOST:PORT");
  const access = clientAccess({ token, ca: options.ca ?? env.FAIRLEAD_CA, tls });
  return { [OPEN]: (adapter) => new GrpcConnection(adapter, addresses, access) };
}

function checkAddress(given: string): string {
  const address = String(given).trim();
  const port = Number(/^(?:\[[\da-f:.]+\]|[\w.-]+):(\d{1,5})$/i.exec(address)?.[1]);
  if (port >= 1 && port <= 65535) return address;
  throw invalid("at", `${quote(address)} is not HOST:PORT; write it like 127.0.0.1:7400`);
}

type Router = Upstream<typeof RouterService>;

/** A batch waits for an fsync, which a busy disk can make slow. */
const PUBLISH_TIMEOUT_MS = 20_000;

class GrpcConnection implements Connection {
  /** The one in use comes first. */
  readonly #routers: Router[];

  constructor(
    private readonly adapter: string,
    addresses: string[],
    access: ClientAccess,
  ) {
    this.#routers = addresses.map((address) => new Upstream(RouterService, "router", address, access));
  }

  publish(request: Buffer): Promise<(Receipt | FairleadError)[]> {
    return this.#failOver(async (router) =>
      readResults(await router.encoded.publishBatch(request, { timeoutMs: PUBLISH_TIMEOUT_MS })),
    );
  }

  receive({ inbox, ...options }: ReceiveOptions, signal: AbortSignal): Promise<Session> {
    return this.#failOver(async (router) => {
      const request = { ...options, adapter: this.adapter, inbox: INBOX_KINDS[inbox] };
      const responses = router.encoded.receive(request, { signal })[Symbol.asyncIterator]();
      const heads = new HeadCache();
      const read = async (): Promise<{ consumerId: string; arrivals: Arrival[] }> => {
        const response = await responses.next();
        if (!response.done) return readDeliveries(response.value, heads);
        throw new FairleadError("UNAVAILABLE", `the Router at ${router.address} ended the stream`);
      };
      const { consumerId } = await read();
      signal.addEventListener("abort", () => responses.return?.().catch(() => {}));
      return {
        next: async () => (await read()).arrivals,
        settle: async (settlements) => (await router.call.settle({ consumerId, settlements })).unknownTags,
      };
    });
  }

  async close(): Promise<void> {
    for (const router of this.#routers) router.close();
  }

  /** Tries each Router once, and stays with the first that answers. */
  async #failOver<T>(call: (router: Router) => Promise<T>): Promise<T> {
    const failures: unknown[] = [];
    for (const router of [...this.#routers]) {
      try {
        return await call(router);
      } catch (error) {
        if (!isOutage(error) || this.#routers.length === 1) throw error;
        if (this.#routers[0] === router) this.#routers.push(this.#routers.shift() as Router);
        failures.push(error);
      }
    }
    throw new FairleadError("UNAVAILABLE", failures.map(messageOf).join(" "), { reason: "UNREACHABLE" });
  }
}

/** Reads a PublishBatchResponse. */
function readResults(response: Buffer): (Receipt | FairleadError)[] {
  const results: (Receipt | FairleadError)[] = [];
  // Ids are ASCII, and slices of one string cost far less than a string decoded for each.
  const text = response.toString("latin1");
  for (const result = new FieldReader(response); result.next(); ) {
    if (!result.is(1, BYTES)) continue;
    let id = "";
    let duplicate = false;
    let refusal: FairleadError | undefined;
    for (const field = new FieldReader(response, result.end - result.value, result.end); field.next(); ) {
      if (field.is(1, BYTES)) id = text.slice(field.end - field.value, field.end);
      else if (field.is(2, VARINT)) duplicate = field.value !== 0;
      else if (field.is(3, BYTES)) refusal = errorOfRefusal(fromBinary(RefusalSchema, field.bytes()));
    }
    results.push(refusal ?? { id, duplicate });
  }
  return results;
}

/** Reads a ReceiveResponse. */
function readDeliveries(response: Buffer, heads: HeadCache): { consumerId: string; arrivals: Arrival[] } {
  let consumerId = "";
  const arrivals: Arrival[] = [];
  for (const outer = new FieldReader(response); outer.next(); ) {
    if (outer.is(1, BYTES)) consumerId = outer.text();
    if (!outer.is(2, BYTES)) continue;
    let parts: MessageParts | undefined;
    let tag = 0;
    let redelivered = false;
    let attempt = 1;
    for (const field = new FieldReader(response, outer.end - outer.value, outer.end); field.next(); ) {
      if (field.is(1, BYTES)) parts = splitMessage(response, field.end - field.value, field.end, heads);
      else if (field.is(2, VARINT)) tag = field.value;
      else if (field.is(3, VARINT)) redelivered = field.value !== 0;
      else if (field.is(4, VARINT)) attempt = field.value;
    }
    if (parts !== undefined) arrivals.push({ parts, tag, redelivered, attempt });
  }
  return { consumerId, arrivals };
}
