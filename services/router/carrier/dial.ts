import { once } from "node:events";
import { type ClientHttp2Session, connect as connectHttp2 } from "node:http2";
import { isIP, Socket } from "node:net";
import { connect as connectTls, type TLSSocket } from "node:tls";
import { createClient } from "@connectrpc/connect";
import { createGrpcTransport } from "@connectrpc/connect-node";
import { type Frame, SyncService } from "../../../gen/fairlead/v1/sync_pb.ts";
import { FairleadError, messageOf } from "../../../lib/errors.ts";
import type { LinkSecurity } from "../../../lib/security/security.ts";
import type { Dial } from "../link/dialler.ts";
import { broken } from "../link/wire.ts";
import { CONNECT_OPTIONS, HTTP2_OPTIONS, StreamWire, WINDOW_BYTES } from "./stream-wire.ts";

/** Dials the tier above, which under TLS must prove to be `expected`. Each dial has a connection of its own. */
export function dialWith(security: LinkSecurity, expected: string): Dial {
  return (url, wary) => {
    const { origin, protocol, hostname, port } = new URL(url);
    const host = hostname.replace(/^\[|\]$/g, "");
    const closed = new AbortController();
    const socket = new Socket().setNoDelay(true);
    let secure: TLSSocket | undefined;
    let session: ClientHttp2Session | undefined;
    let failure: FairleadError | undefined;
    const fail = (error: unknown): void => {
      failure ??= explain(error);
      closed.abort();
    };

    const connect = async (): Promise<ClientHttp2Session> => {
      const { signal } = closed;
      const tls = protocol === "https:" ? security.diallerTls(expected) : undefined;
      socket.on("error", fail).on("close", () => setImmediate(fail, "the connection was lost"));
      await once(socket.connect({ host, port: Number(port) || (tls ? 443 : 80) }), "connect", { signal });
      if (tls !== undefined) {
        secure = connectTls({ ...tls, socket, servername: isIP(host) ? undefined : host, ALPNProtocols: ["h2"] });
        await once(secure.on("error", fail), "secureConnect", { signal });
      }
      session = connectHttp2(origin, { ...HTTP2_OPTIONS, createConnection: () => secure ?? socket }).on("error", fail);
      await once(session, "connect", { signal });
      session.setLocalWindowSize(WINDOW_BYTES);
      if (wary) await once(session, "remoteSettings", { signal });
      return session;
    };

    async function* open(outgoing: AsyncIterable<{ frame: Frame }>): AsyncIterable<{ frame?: Frame }> {
      const connected = await connect().catch((error) => {
        fail(error);
        throw error;
      });
      const transport = createGrpcTransport({
        ...CONNECT_OPTIONS,
        baseUrl: url,
        sessionManager: {
          authority: origin,
          request: async (method, path, headers, options) =>
            connected
              .request({ ...headers, "user-agent": undefined, ":method": method, ":path": path }, options)
              .on("error", () => {}),
          notifyResponseByteRead() {},
        },
      });
      yield* createClient(SyncService, transport).sync(outgoing, { signal: closed.signal });
    }

    return new StreamWire({
      open,
      socket,
      identify: () => secure && security.identify(secure),
      failure: () => failure,
      closed() {
        closed.abort();
        for (const part of [session, secure, socket]) part?.destroy();
      },
    });
  };
}

function explain(error: unknown): FairleadError {
  if (error instanceof FairleadError) return error;
  const { code = "" } = error as NodeJS.ErrnoException;
  const refusal = (text: string): FairleadError => new FairleadError("FAILED_PRECONDITION", text);
  if (/CERT|SIGNATURE|ISSUER/.test(code)) {
    return refusal(
      `the upstream's certificate is not accepted (${messageOf(error)}); check this site's clock and tls/ca.crt`,
    );
  }
  if (/WRONG_VERSION_NUMBER|PACKET_LENGTH/.test(code))
    return refusal("the upstream does not use TLS; write its URL with http://");
  if (code === "ERR_HTTP2_ERROR")
    return refusal("the upstream does not speak plain HTTP/2; check the port, and https://");
  if (code === "ECONNRESET" || code === "EPIPE") return broken("the connection was lost");
  if (code === "ENOTFOUND" || code === "EAI_AGAIN") return broken(`its name cannot be looked up (${code})`);
  return broken(/^E[A-Z]+$/.test(code) ? code : messageOf(error));
}
