import { createPrivateKey, hkdfSync, type X509Certificate } from "node:crypto";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { createSecureContext } from "node:tls";
import { FairleadError, messageOf, quote } from "../errors.ts";
import { authorityOf, expiryOf, identityOf, identityUri, readCertificates } from "./certificate.ts";
import { CA_FILE, CERTIFICATE_FILE, isMissing, KEY_FILE } from "./layout.ts";

/** What one `tls/` folder holds, checked to belong together. */
export interface Credentials {
  readonly pem: { ca: string; cert: string; key: string };
  readonly certificate: X509Certificate;
  readonly authorities: X509Certificate[];
  /** The first expiry on the way from the certificate to its authority. */
  readonly expiresAt: Date;
  /** What the site's processes show each other. Only a reader of the private key can work it out. */
  readonly processToken: string;
}

export const PROCESS_TOKEN_PREFIX = "flp_";

const FILES = [CA_FILE, CERTIFICATE_FILE, KEY_FILE];

/** A `tls/` folder as it changes. The last good content stays in force while the files are bad, missing or half copied. */
export class CredentialsFolder {
  current: Credentials | undefined;
  /** What is wrong with the files as they are now. */
  problem: string | undefined;
  #seen: string | undefined;

  /** `identity` is the site that the certificate must name. */
  constructor(
    readonly path: string,
    readonly identity: string,
  ) {
    this.refresh();
  }

  /** Reads the files again, and says whether other credentials came into force. */
  refresh(): boolean {
    try {
      const texts = FILES.map((file) => readIfThere(join(this.path, file)));
      const seen = JSON.stringify(texts);
      if (seen === this.#seen) return false;
      this.#seen = seen;
      this.problem = undefined;
      if (this.current === undefined && texts.every((text) => text === undefined)) return false;
      this.current = checked(texts, this.identity);
      return true;
    } catch (error) {
      if (!(error instanceof FairleadError)) this.#seen = undefined;
      this.problem = `${this.path}: ${messageOf(error)}`;
      return false;
    }
  }

  /** The credentials in force. `purpose` says what needs them. */
  require(purpose: string): Credentials {
    if (this.current !== undefined) return this.current;
    const why =
      this.problem ?? `${this.path} holds none; make one with \`fairlead cert init\` or \`fairlead cert issue\``;
    throw new FairleadError("FAILED_PRECONDITION", `${purpose} needs a certificate: ${why}`, {
      reason: "NO_CERTIFICATE",
    });
  }

  /** Whether any user of the machine may read the private key, as after a copy by way of a memory stick. */
  get keyIsExposed(): boolean {
    const mode = statSync(join(this.path, KEY_FILE), { throwIfNoEntry: false })?.mode ?? 0;
    return process.platform !== "win32" && (mode & 0o004) !== 0;
  }
}

function readIfThere(path: string): string | undefined {
  try {
    return readPem(path);
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

/** Reads PEM as a Windows editor or a mail program may have saved it. */
export function readPem(path: string): string {
  const bytes = readFileSync(path);
  const text = bytes.includes(0) ? bytes.filter((byte) => byte !== 0) : bytes;
  return Buffer.from(text)
    .toString("latin1")
    .replace(/[^\r\n -~]/g, "")
    .replace(/ *[\r\n]+ */g, "\n");
}

function checked(texts: (string | undefined)[], identity: string): Credentials {
  const [ca, cert, key] = texts;
  if (ca === undefined || cert === undefined || key === undefined) {
    throw unusable(`${FILES[texts.indexOf(undefined)]} is missing; copy the whole folder again`);
  }
  const authorities = parsed(CA_FILE, "certificate", () => atLeastOne(ca));
  const chain = parsed(CERTIFICATE_FILE, "certificate", () => atLeastOne(cert));
  const privateKey = parsed(KEY_FILE, "private key without a passphrase", () => createPrivateKey(key));
  const [certificate] = chain;
  const named = identityOf(certificate);
  if (named !== identity) {
    const found = named === undefined ? `lacks the URI name ${identityUri(identity)}` : `is for ${quote(named)}`;
    throw unusable(`${CERTIFICATE_FILE} ${found}; issue one for ${quote(identity)}`);
  }
  if (!certificate.checkPrivateKey(privateKey)) {
    throw unusable(`${KEY_FILE} is not the key of ${CERTIFICATE_FILE}; copy the whole folder again`);
  }
  const authority = authorityOf(chain, authorities);
  if (authority === undefined) {
    throw unusable(
      `no authority in ${CA_FILE} signed ${CERTIFICATE_FILE}; put the root in the first, and any intermediates at the end of the second`,
    );
  }
  parsed(CERTIFICATE_FILE, "certificate that is strong enough for TLS", () => createSecureContext({ ca, cert, key }));
  const secret = hkdfSync("sha256", privateKey.export({ type: "pkcs8", format: "der" }), "", "fairlead process", 32);
  return {
    pem: { ca, cert, key },
    certificate,
    authorities,
    expiresAt: new Date(Math.min(...[...chain, authority].map((each) => expiryOf(each).getTime()))),
    processToken: PROCESS_TOKEN_PREFIX + Buffer.from(secret).toString("hex"),
  };
}

function atLeastOne(pem: string): [X509Certificate, ...X509Certificate[]] {
  const [first, ...rest] = readCertificates(pem);
  if (first === undefined) throw new Error("no certificate");
  return [first, ...rest];
}

function parsed<T>(file: string, expected: string, parse: () => T): T {
  try {
    return parse();
  } catch {
    throw unusable(`${file} holds no PEM ${expected}; copy it again`);
  }
}

function unusable(problem: string): FairleadError {
  return new FairleadError("FAILED_PRECONDITION", problem);
}
