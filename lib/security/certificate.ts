import { X509Certificate } from "node:crypto";
import { isSite, MAX_SITE_ID_BYTES, peerOf } from "../address.ts";

const URN = "urn:fairlead:";

/** Whether a certificate can name this: `vessel:<imo>`, `central`, `cloud`, or `tenant:<id>` for a Central at the cloud. */
export function isIdentity(text: string): boolean {
  const { tenant } = peerOf(text);
  return isSite(text) || (tenant !== "" && Buffer.byteLength(tenant) <= MAX_SITE_ID_BYTES);
}

/** The subject alternative name that says which site a certificate is for. */
export function identityUri(identity: string): string {
  return URN + encodeURIComponent(identity).replace("%3A", ":").replaceAll("'", "%27");
}

/** The site that a certificate names; undefined unless it names exactly one. */
export function identityOf(certificate: X509Certificate): string | undefined {
  const [uri, ...more] = alternativeNames(certificate, "URI").filter((name) => name.startsWith(URN));
  if (uri === undefined || more.length > 0) return undefined;
  try {
    const identity = decodeURIComponent(uri.slice(URN.length));
    return isIdentity(identity) ? identity : undefined;
  } catch {
    return undefined;
  }
}

export function hostsOf(certificate: X509Certificate): string[] {
  return [...alternativeNames(certificate, "DNS"), ...alternativeNames(certificate, "IP Address")];
}

/** Node writes a value that holds a comma or a quote as JSON with the commas escaped, so splitting is safe. */
function alternativeNames(certificate: X509Certificate, kind: string): string[] {
  return (certificate.subjectAltName ?? "")
    .split(", ")
    .filter((entry) => entry.startsWith(`${kind}:`))
    .map((entry) => entry.slice(kind.length + 1))
    .map((value) => (value.startsWith('"') ? JSON.parse(value) : value));
}

export function expiryOf(certificate: X509Certificate): Date {
  return new Date(certificate.validTo);
}

/** One spelling for a serial number, however a tool printed it. */
export function plainSerial(serial: string): string {
  return serial
    .toLowerCase()
    .replaceAll(":", "")
    .replace(/^0+(?=.)/, "");
}

export function serialOf(certificate: X509Certificate): string {
  return plainSerial(certificate.serialNumber);
}

/** Every certificate of a PEM text, in order. */
export function readCertificates(pem: string): X509Certificate[] {
  const blocks = pem.match(/-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g) ?? [];
  return blocks.map((block) => new X509Certificate(block));
}

/** The one of `authorities` that `chain`, leaf first, leads to by good signatures. Dates are not judged. */
export function authorityOf(chain: X509Certificate[], authorities: X509Certificate[]): X509Certificate | undefined {
  const [certificate, issuer] = chain;
  if (certificate === undefined) return undefined;
  const signedBy = (other: X509Certificate): boolean =>
    certificate.checkIssued(other) && certificate.verify(other.publicKey);
  return (
    authorities.find(signedBy) ??
    (issuer?.ca && signedBy(issuer) ? authorityOf(chain.slice(1), authorities) : undefined)
  );
}
