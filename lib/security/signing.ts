// Heavy to load, so only the `cert` command imports this file.
import "reflect-metadata";
import { createPublicKey, type KeyObject, randomBytes, webcrypto, X509Certificate } from "node:crypto";
import { isIP } from "node:net";
import * as x509 from "@peculiar/x509";
import { FairleadError } from "../errors.ts";
import { identityUri } from "./certificate.ts";

/** A computer whose clock battery has died wakes in the past, and must still accept its peer. */
const NOT_BEFORE = new Date("1970-01-01T00:00:01Z");
const MAX_COMMON_NAME_LENGTH = 64;
const CURVES: Record<string, [string, string]> = { prime256v1: ["P-256", "SHA-256"], secp384r1: ["P-384", "SHA-384"] };

export interface Issuer {
  certificate: X509Certificate;
  key: KeyObject;
}

export interface SiteRequest {
  identity: string;
  /** The names and addresses under which adapters and browsers reach the site. */
  hosts: string[];
  publicKey: KeyObject;
  expiresAt: Date;
}

export async function signAuthority(name: string, key: KeyObject, expiresAt: Date): Promise<X509Certificate> {
  const publicKey = spki(createPublicKey(key));
  const subject = commonName(name);
  const extensions = [
    new x509.BasicConstraintsExtension(true, 0, true),
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.keyCertSign | x509.KeyUsageFlags.cRLSign, true),
    await x509.SubjectKeyIdentifierExtension.create(publicKey),
  ];
  return sign({ subject, issuer: subject, publicKey, notAfter: expiresAt, extensions }, key);
}

export function signSite(
  { identity, hosts, publicKey, expiresAt }: SiteRequest,
  issuer: Issuer,
): Promise<X509Certificate> {
  const authority = new x509.X509Certificate(issuer.certificate.toString());
  const keyId = authority.getExtension(x509.SubjectKeyIdentifierExtension)?.keyId;
  const extensions = [
    new x509.KeyUsagesExtension(x509.KeyUsageFlags.digitalSignature, true),
    new x509.ExtendedKeyUsageExtension([x509.ExtendedKeyUsage.serverAuth, x509.ExtendedKeyUsage.clientAuth]),
    new x509.SubjectAlternativeNameExtension([
      { type: "url", value: identityUri(identity) },
      ...hosts.map((value) => ({ type: isIP(value) ? ("ip" as const) : ("dns" as const), value })),
    ]),
    ...(keyId === undefined ? [] : [new x509.AuthorityKeyIdentifierExtension(keyId)]),
  ];
  const names = { subject: commonName(identity), issuer: authority.subjectName };
  return sign({ ...names, publicKey: spki(publicKey), notAfter: expiresAt, extensions }, issuer.key);
}

interface Content {
  subject: x509.Name;
  issuer: x509.Name;
  publicKey: x509.PublicKey;
  notAfter: Date;
  extensions: x509.Extension[];
}

async function sign(content: Content, key: KeyObject): Promise<X509Certificate> {
  const signingAlgorithm = algorithmOf(key);
  const pkcs8 = key.export({ type: "pkcs8", format: "der" });
  const certificate = await x509.X509CertificateGenerator.create({
    ...content,
    serialNumber: `1${randomBytes(12).toString("hex").slice(1)}`,
    notBefore: NOT_BEFORE,
    signingAlgorithm,
    signingKey: await webcrypto.subtle.importKey("pkcs8", pkcs8, signingAlgorithm, false, ["sign"]),
  });
  return new X509Certificate(Buffer.from(certificate.rawData));
}

function algorithmOf(key: KeyObject): { name: string; hash?: string; namedCurve?: string } {
  const [namedCurve, hash] = CURVES[key.asymmetricKeyDetails?.namedCurve ?? ""] ?? [];
  if (namedCurve !== undefined) return { name: "ECDSA", namedCurve, hash };
  if (key.asymmetricKeyType === "rsa") return { name: "RSASSA-PKCS1-v1_5", hash: "SHA-256" };
  if (key.asymmetricKeyType === "ed25519") return { name: "Ed25519" };
  throw new FairleadError("FAILED_PRECONDITION", "the authority's key must be ECDSA P-256 or P-384, Ed25519 or RSA");
}

function spki(publicKey: KeyObject): x509.PublicKey {
  return new x509.PublicKey(publicKey.export({ type: "spki", format: "pem" }).toString());
}

/** Only for people to read: nothing is decided by it. */
function commonName(text: string): x509.Name {
  return new x509.Name([{ CN: [{ utf8String: [...text].slice(0, MAX_COMMON_NAME_LENGTH).join("") }] }]);
}
