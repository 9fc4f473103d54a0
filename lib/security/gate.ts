import { timingSafeEqual } from "node:crypto";
import type { DescMethod } from "@bufbuild/protobuf";
import type { Cancel } from "../clock.ts";
import { FairleadError } from "../errors.ts";
import type { AuditLog } from "./audit.ts";
import { type Caller, OPEN_CALLER } from "./caller.ts";
import { type CredentialsFolder, PROCESS_TOKEN_PREFIX } from "./credentials.ts";
import { checkPolicy, needsToken } from "./policy.ts";
import { hashOf, type KnownToken, type TokenFolder } from "./tokens.ts";

const PROCESS_CALLER: Caller = { role: "process", name: "fairlead", tenant: "" };

/** How long the token of a replaced key still counts, while the site's other processes notice the new one. */
const KEY_CHANGE_GRACE_MS = 10_000;

type End = (refusal: FairleadError) => void;

/** Turns bearer tokens into callers, and ends the open calls of a token that no longer stands. */
export class Gate {
  readonly #tokenOf = new WeakMap<Caller, KnownToken>();
  readonly #open = new Map<string, Map<End, KnownToken>>();
  #processToken = "";
  #former = { token: "", untilMs: 0 };

  constructor(
    private readonly tokens: TokenFolder,
    private readonly own: CredentialsFolder,
    private readonly audit: AuditLog,
    private readonly maxStreams: number,
  ) {
    this.#followKey();
  }

  admit(method: DescMethod, authorization: string | undefined, peer: () => string): Caller {
    if (!needsToken(method)) return OPEN_CALLER;
    let caller: Caller | undefined;
    try {
      caller = this.#authenticate(authorization);
      checkPolicy(method, caller);
      return caller;
    } catch (error) {
      if (error instanceof FairleadError) this.audit.refusal(error, caller, { method: method.name, peer: peer() });
      throw error;
    }
  }

  watch(caller: Caller, end: End): Cancel {
    const token = this.#tokenOf.get(caller);
    if (token === undefined) return () => {};
    const open = this.#open.get(token.id) ?? new Map<End, KnownToken>();
    if (open.size >= this.maxStreams) {
      const problem = `this token has ${open.size} calls open; close some, or raise --max-streams`;
      const refusal = new FairleadError("RESOURCE_EXHAUSTED", problem, {
        reason: "TOO_MANY_STREAMS",
        retryAfterMs: 1000,
      });
      this.audit.refusal(refusal, caller, {});
      throw refusal;
    }
    this.#open.set(token.id, open.set(end, token));
    return () => {
      if (open.delete(end) && open.size === 0) this.#open.delete(token.id);
    };
  }

  /** Call after the tokens or the site's key may have changed. */
  review(): void {
    this.#followKey();
    for (const [id, open] of this.#open) {
      for (const [end, token] of open) {
        const refusal = this.tokens.stands(token) ? expiryRefusal(token) : revoked();
        if (refusal === undefined) continue;
        open.delete(end);
        this.audit.refusal(refusal, token.caller, { token: id });
        end(refusal);
      }
      if (open.size === 0) this.#open.delete(id);
    }
  }

  #authenticate(authorization: string | undefined): Caller {
    const text = /^Bearer +(\S+) *$/i.exec(authorization ?? "")?.[1];
    if (text === undefined) {
      throw unauthenticated("this site needs a bearer token; make one with `fairlead token create`", "NO_TOKEN");
    }
    if (text.startsWith(PROCESS_TOKEN_PREFIX) && this.#isProcess(text)) return PROCESS_CALLER;
    const token = this.tokens.find(text);
    if (token === undefined) {
      throw unauthenticated("the token is not this site's, or was revoked; ask for a new one", "BAD_TOKEN");
    }
    const refusal = expiryRefusal(token);
    if (refusal !== undefined) throw refusal;
    this.#tokenOf.set(token.caller, token);
    return token.caller;
  }

  #isProcess(text: string): boolean {
    const equals = (token: string): boolean => timingSafeEqual(hashOf(token), hashOf(text));
    if (equals(this.#processToken)) return true;
    // The caller may have read a new key before this process has.
    this.own.refresh();
    this.#followKey();
    return equals(this.#processToken) || (performance.now() < this.#former.untilMs && equals(this.#former.token));
  }

  #followKey(): void {
    const token = this.own.current?.processToken ?? "";
    if (token === this.#processToken) return;
    this.#former = { token: this.#processToken, untilMs: performance.now() + KEY_CHANGE_GRACE_MS };
    this.#processToken = token;
  }
}

function expiryRefusal({ expiresAtMs, file }: KnownToken): FairleadError | undefined {
  if (Date.now() < expiresAtMs) return undefined;
  return unauthenticated(`the token expired at ${file.Expires}; ask for a new one`, "TOKEN_EXPIRED");
}

function revoked(): FairleadError {
  return unauthenticated("the token was revoked; ask for a new one", "BAD_TOKEN");
}

function unauthenticated(message: string, reason: string): FairleadError {
  return new FairleadError("UNAUTHENTICATED", message, { reason });
}
