import { constants, X509Certificate } from "node:crypto";
import type { ConnectionOptions, SecureContextOptions, TLSSocket, TlsOptions } from "node:tls";
import { type Peer, peerOf, tierOf } from "../address.ts";
import { FairleadError, quote } from "../errors.ts";
import { authorityOf, expiryOf, identityOf, serialOf } from "./certificate.ts";
import type { Credentials, CredentialsFolder } from "./credentials.ts";
import type { LinkSecurity } from "./security.ts";

/** Both ends are Fairlead, so the hello offers little: every dial that fails on a metered link pays for it. */
const LEAN_TLS: SecureContextOptions = {
  minVersion: "TLSv1.3",
  ciphers: "TLS_AES_128_GCM_SHA256",
  ecdhCurve: "X25519",
  sigalgs: "ecdsa_secp256r1_sha256:ecdsa_secp384r1_sha384:ed25519:rsa_pss_rsae_sha256:rsa_pkcs1_sha256",
  secureOptions: constants.SSL_OP_NO_TICKET,
};
const MAX_CHAIN_LENGTH = 8;

/** What a connection's other end showed, and the credentials by whose authorities it was last found good. */
interface Shown {
  chain: X509Certificate[];
  trustedBy?: Credentials;
}

/** Mutual TLS on the link. A Central faces its fleet with `own` and the cloud with `upstream`; each has its own authority. */
export class LinkTls implements LinkSecurity {
  revoked = new Set<string>();
  /** When the certificate that each peer last showed expires. */
  readonly peerExpiries = new Map<string, Date>();
  readonly #shown = new WeakMap<TLSSocket, Shown>();
  readonly #listensWithTls: boolean;
  #nextExpiryMs = Number.POSITIVE_INFINITY;

  constructor(
    private readonly own: CredentialsFolder,
    private readonly upstream: CredentialsFolder,
  ) {
    this.#listensWithTls = own.current !== undefined;
  }

  listenerTls(): TlsOptions | undefined {
    if (!this.#listensWithTls) return undefined;
    // The handshake ends well even for a bad certificate, so that `identify` can tell the dialler what to mend.
    return { ...LEAN_TLS, ...this.own.require("Sync").pem, requestCert: true, rejectUnauthorized: false };
  }

  diallerTls(expected: string): ConnectionOptions {
    return {
      ...LEAN_TLS,
      ...this.upstream.require("an https:// upstream").pem,
      rejectUnauthorized: true,
      // The certificate names the site, so the address that reaches it is free to change.
      checkServerIdentity: (_host, { raw }) => {
        const certificate = new X509Certificate(raw);
        const identity = identityOf(certificate);
        if (identity === expected) return this.#revocation(certificate, identity);
        return refusal(
          `the upstream's certificate is for ${quote(identity ?? "no site")}, not ${expected}; check --upstream`,
        );
      },
    };
  }

  identify(socket: TLSSocket): Peer {
    const listening = socket.getEphemeralKeyInfo() === null;
    const credentials = (listening ? this.own : this.upstream).require("the link");
    const shown = this.#shown.get(socket) ?? { chain: chainOf(socket) };
    this.#shown.set(socket, shown);
    const [certificate] = shown.chain;
    if (certificate === undefined) {
      throw refusal("no certificate was shown; issue one with `fairlead cert issue`", "NO_CERTIFICATE");
    }
    if (shown.trustedBy !== credentials && authorityOf(shown.chain, credentials.authorities) === undefined) {
      throw refusal(`the certificate is not from an authority that ${this.own.identity} trusts`, "WRONG_AUTHORITY");
    }
    shown.trustedBy = credentials;
    const identity = identityOf(certificate);
    if (identity === undefined) throw refusal("the certificate names no site; issue it with `fairlead cert issue`");
    const revocation = this.#revocation(certificate, identity);
    if (revocation !== undefined) throw revocation;
    const expiry = expiryOf(certificate);
    if (expiry.getTime() <= Date.now()) {
      const problem = `the certificate of ${quote(identity)} expired at ${expiry.toISOString()}`;
      throw refusal(`${problem}; renew it with \`fairlead cert renew\``, "CERTIFICATE_EXPIRED");
    }
    if (!socket.authorized)
      throw refusal(`the certificate of ${quote(identity)} is not valid: ${socket.authorizationError}`);
    const peer = peerOf(identity);
    const below = this.own.identity === "cloud" ? peer.tenant !== "" : tierOf(peer.site) === "vessel";
    if (listening && !below) throw refusal(`a certificate for ${quote(identity)} cannot link to ${this.own.identity}`);
    this.peerExpiries.set(identity, expiry);
    this.#nextExpiryMs = Math.min(this.#nextExpiryMs, expiry.getTime());
    return peer;
  }

  /** Whether a certificate that `identify` accepted has expired since this was last asked. */
  takeExpiry(): boolean {
    if (Date.now() < this.#nextExpiryMs) return false;
    this.#nextExpiryMs = Number.POSITIVE_INFINITY;
    return true;
  }

  #revocation(certificate: X509Certificate, identity: string): FairleadError | undefined {
    if (!this.revoked.has(serialOf(certificate))) return undefined;
    if (this.peerExpiries.get(identity)?.getTime() === expiryOf(certificate).getTime())
      this.peerExpiries.delete(identity);
    return refusal(`the certificate of ${quote(identity)} was revoked; issue a new one`, "CERTIFICATE_REVOKED");
  }
}

function chainOf(socket: TLSSocket): X509Certificate[] {
  const chain: X509Certificate[] = [];
  let each = socket.getPeerCertificate(true);
  while (each?.raw !== undefined && chain.length < MAX_CHAIN_LENGTH) {
    chain.push(new X509Certificate(each.raw));
    if (each.issuerCertificate === each) break;
    each = each.issuerCertificate;
  }
  return chain;
}

function refusal(message: string, reason = "BAD_CERTIFICATE"): FairleadError {
  return new FairleadError("UNAUTHENTICATED", message, { reason });
}
