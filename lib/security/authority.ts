import { createPrivateKey, generateKeyPairSync, type KeyObject, randomBytes, type X509Certificate } from "node:crypto";
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { FairleadError, messageOf } from "../errors.ts";
import { DAY_MS } from "../units.ts";
import { writeWhole } from "../write-whole.ts";
import { expiryOf, readCertificates, serialOf } from "./certificate.ts";
import { readPem } from "./credentials.ts";
import { CA_FILE, CERTIFICATE_FILE, KEY_FILE } from "./layout.ts";
import { type Issuer, type SiteRequest, signAuthority, signSite } from "./signing.ts";

const AUTHORITY_KEY_FILE = "ca.key";
const AUTHORITY_LIFE_MS = 30 * 365 * DAY_MS;
const OWNER_ONLY = 0o600;

/** The folder of a certificate authority: `ca.crt`, `ca.key`, and in `issued/` a copy of each certificate that it signed. */
export class Authority {
  readonly #trusted: X509Certificate[];
  readonly #issuer: Issuer;

  static exists(folder: string): boolean {
    return [CA_FILE, AUTHORITY_KEY_FILE].some((file) => existsSync(join(folder, file)));
  }

  /** The name has a random part, so that two fleets' authorities can be told apart in a trust store. */
  static async create(folder: string): Promise<Authority> {
    const { privateKey } = newKeyPair();
    const name = `Fairlead ${randomBytes(4).toString("hex")}`;
    const certificate = await signAuthority(name, privateKey, new Date(Date.now() + AUTHORITY_LIFE_MS));
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    writeWhole(folder, AUTHORITY_KEY_FILE, pemOf(privateKey), OWNER_ONLY);
    writeWhole(folder, CA_FILE, certificate.toString());
    return new Authority(folder);
  }

  /** A company's own files will do. `ca.crt` then holds the chain up to the root. */
  constructor(readonly folder: string) {
    if (!Authority.exists(folder)) {
      throw new FairleadError(
        "NOT_FOUND",
        `${folder} holds no authority; run \`fairlead cert init\`, or give --authority`,
      );
    }
    try {
      this.#trusted = readCertificates(readPem(join(folder, CA_FILE)));
      const key = createPrivateKey(readPem(join(folder, AUTHORITY_KEY_FILE)));
      const certificate = this.#trusted.find((each) => each.ca && each.checkPrivateKey(key));
      if (certificate === undefined) throw new Error(`${CA_FILE} holds no CA certificate for ${AUTHORITY_KEY_FILE}`);
      if (!this.#trusted.some(isRoot)) throw new Error(`${CA_FILE} lacks the root certificate`);
      this.#issuer = { certificate, key };
    } catch (error) {
      const mend = `it needs ${CA_FILE} and ${AUTHORITY_KEY_FILE} as PEM, without a passphrase`;
      throw new FairleadError(
        "FAILED_PRECONDITION",
        `the authority in ${folder} is unusable (${messageOf(error)}); ${mend}`,
      );
    }
  }

  /** Makes a key and its certificate, and writes the `tls/` folder `out`. */
  async issue(request: Omit<SiteRequest, "publicKey">, out: string): Promise<X509Certificate> {
    const { publicKey, privateKey } = newKeyPair();
    mkdirSync(out, { recursive: true, mode: 0o700 });
    const certificate = await this.#sign({ ...request, publicKey });
    writeWhole(out, CA_FILE, this.#trusted.join(""));
    writeWhole(out, KEY_FILE, pemOf(privateKey), OWNER_ONLY);
    this.#writeCertificate(certificate, out);
    return certificate;
  }

  /** Signs a key that the site already has, so that only `site.crt`, which is no secret, has to reach it. */
  async renew(request: SiteRequest, out: string): Promise<X509Certificate> {
    mkdirSync(out, { recursive: true, mode: 0o700 });
    const certificate = await this.#sign(request);
    this.#writeCertificate(certificate, out);
    return certificate;
  }

  async #sign(request: SiteRequest): Promise<X509Certificate> {
    const expiresAt = new Date(Math.min(request.expiresAt.getTime(), expiryOf(this.#issuer.certificate).getTime()));
    const certificate = await signSite({ ...request, expiresAt }, this.#issuer);
    const folder = join(this.folder, "issued");
    mkdirSync(folder, { recursive: true });
    writeWhole(folder, `${Date.now()}-${serialOf(certificate)}.crt`, certificate.toString());
    return certificate;
  }

  #writeCertificate(certificate: X509Certificate, out: string): void {
    writeWhole(out, CERTIFICATE_FILE, [certificate, ...this.#trusted.filter((each) => !isRoot(each))].join(""));
  }
}

/** What the authority in `folder` has signed, oldest first. Its key is not needed. */
export function issuedBy(folder: string): X509Certificate[] {
  const issued = join(folder, "issued");
  const names = existsSync(issued) ? readdirSync(issued).filter((name) => /^[^.].*\.crt$/.test(name)) : [];
  return names.sort().flatMap((name) => readCertificates(readPem(join(issued, name))));
}

function isRoot(certificate: X509Certificate): boolean {
  return certificate.checkIssued(certificate);
}

function newKeyPair(): { publicKey: KeyObject; privateKey: KeyObject } {
  return generateKeyPairSync("ec", { namedCurve: "P-256" });
}

function pemOf(privateKey: KeyObject): string {
  return privateKey.export({ type: "pkcs8", format: "pem" }).toString();
}
