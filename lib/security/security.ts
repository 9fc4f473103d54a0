import type { Server } from "node:net";
import type { ConnectionOptions, TLSSocket, TlsOptions } from "node:tls";
import type { DescMethod } from "@bufbuild/protobuf";
import type { Peer } from "../address.ts";
import type { Cancel } from "../clock.ts";
import type { FairleadError } from "../errors.ts";
import type { ClientAccess } from "../grpc/client.ts";
import type { SecurityAlarm } from "./alarms.ts";
import type { Caller } from "./caller.ts";
import type { Guard } from "./guard.ts";

/** What a process needs to secure its listeners and its calls. */
export interface Security {
  /** Whether the Router, Registry, Feedback and Gateway ask for TLS and tokens. */
  readonly asksForTokens: boolean;
  /** TLS for those four listeners; undefined where they are plain. Read it again after `onChange`. */
  gatewayTls(): TlsOptions | undefined;
  /** How this process calls the site's other processes. */
  clientAccess(): ClientAccess;
  /** Names the caller behind an `authorization` header, or throws if it may not call `method`. */
  admit(method: DescMethod, authorization: string | undefined, peer: () => string): Caller;
  /** Calls `end` if the caller's token is revoked while its call is open. Throws if it has too many open. */
  watch(caller: Caller, end: (refusal: FairleadError) => void): Cancel;
  /** Bounds the connections and handshakes of each peer of a server. */
  guard(server: Server): Guard;
  /** Records an administrative change. `details` never hold a secret or a body. */
  audit(event: string, caller: Caller | undefined, details: Record<string, unknown>): void;
  /** Records a refusal of access; `details.peer` is where it came from. `admit` records its own. */
  refused(refusal: FairleadError, caller: Caller | undefined, details: Record<string, unknown>): void;
  /** Calls `listener` when a certificate or a revocation has changed. */
  onChange(listener: () => void): Cancel;
  /** When this site's certificate expires; undefined without one. */
  certificateExpiresAt(): Date | undefined;
  /** What needs a person's attention, such as a certificate that expires soon. */
  alarms(): SecurityAlarm[];
  readonly link: LinkSecurity;
  close(): void;
}

/** Mutual TLS on the link. */
export interface LinkSecurity {
  /** TLS for the Sync listener; undefined where it is plain. Read it again after `onChange`. */
  listenerTls(): TlsOptions | undefined;
  /** TLS for dialling an `https://` upstream, which must prove to be the site `expected`. Throws without a certificate. */
  diallerTls(expected: string): ConnectionOptions;
  /**
   * The site that a connection's certificate names, in either direction. Throws if the certificate is missing,
   * untrusted, expired or revoked. Ask again after `onChange`.
   */
  identify(socket: TLSSocket): Peer;
}
