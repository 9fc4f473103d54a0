import { once } from "node:events";
import { isIP } from "node:net";
import { type ConnectionOptions, connect, createSecureContext, type TLSSocket } from "node:tls";
import { CallCredentials, ChannelCredentials, experimental } from "@grpc/grpc-js";
import { invalid, messageOf, quote } from "../errors.ts";
import type { ClientAccess } from "../grpc/client.ts";
import { identityOf, readCertificates } from "./certificate.ts";
import { type CredentialsFolder, readPem } from "./credentials.ts";

export interface AccessOptions {
  /** A token from `fairlead token create`. */
  token?: string | undefined;
  /** The authority that signed the site's certificate: its PEM, or the path of its file. Default: the system's. */
  ca?: string | Uint8Array | undefined;
  /** Use TLS even with neither of the above. */
  tls?: boolean | undefined;
}

/** How an adapter or an operator calls a site. With any option the connection is TLS: no token travels in clear. */
export function clientAccess({ token, ca, tls }: AccessOptions, caField = "ca"): ClientAccess {
  if (!token && !ca && !tls) return {};
  const secureContext = createSecureContext(ca ? { ca: authorityPem(ca, caField) } : {});
  return { token: token?.trim(), credentials: new TlsCredentials({ secureContext }) };
}

/**
 * How a site's processes call each other. The one called is known by the site's own key, so a certificate that expires
 * at sea stops the link and nothing aboard.
 */
export function processAccess(own: CredentialsFolder): ClientAccess {
  const holdsOwnKey = (socket: TLSSocket): void => {
    own.refresh();
    const shown = socket.getPeerX509Certificate();
    if (shown !== undefined && own.current?.certificate.publicKey.equals(shown.publicKey)) return;
    throw new Error(
      `its certificate is not this site's but that of ${quote((shown && identityOf(shown)) ?? "a stranger")}`,
    );
  };
  return {
    token: () => own.current?.processToken,
    credentials: new TlsCredentials({ rejectUnauthorized: false }, holdsOwnKey),
  };
}

function authorityPem(ca: string | Uint8Array, field: string): string {
  const isPath = typeof ca === "string" && !ca.includes("-----BEGIN");
  try {
    const pem = isPath ? readPem(ca) : Buffer.from(ca).toString();
    if (readCertificates(pem).length === 0) throw new Error(`${isPath ? quote(ca) : "it"} holds no PEM certificate`);
    return pem;
  } catch (error) {
    throw invalid(field, `${messageOf(error)}; give the site's tls/ca.crt`);
  }
}

/** grpc-js's own credentials send an IP address as the server name, which TLS forbids, and cannot pin a key. */
class TlsCredentials extends ChannelCredentials {
  constructor(
    private readonly options: ConnectionOptions,
    private readonly check?: (socket: TLSSocket) => void,
  ) {
    super();
  }

  _isSecure(): boolean {
    return true;
  }

  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(target: experimental.GrpcUri): experimental.SecureConnector {
    const host = experimental.splitHostPort(target.path)?.host ?? target.path;
    const named = { host, servername: isIP(host) ? undefined : host };
    return {
      connect: async (plain) => {
        const socket = connect({ socket: plain, ALPNProtocols: ["h2"], ...named, ...this.options });
        try {
          await once(
            socket.on("error", () => {}),
            "secureConnect",
          );
          this.check?.(socket);
          return { socket, secure: true };
        } catch (error) {
          socket.destroy();
          throw error;
        }
      },
      waitForReady: async () => {},
      getCallCredentials: () => CallCredentials.createEmpty(),
      destroy() {},
    };
  }
}
