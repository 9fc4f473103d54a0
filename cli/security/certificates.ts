import { createPrivateKey, type X509Certificate } from "node:crypto";
import { existsSync } from "node:fs";
import { isIP } from "node:net";
import { join } from "node:path";
import { checkSite } from "../../lib/address.ts";
import { FairleadError, invalid, quote } from "../../lib/errors.ts";
import { EXPIRY_WARNING_MS } from "../../lib/security/alarms.ts";
import { Authority, issuedBy } from "../../lib/security/authority.ts";
import { expiryOf, hostsOf, identityOf, isIdentity, plainSerial, serialOf } from "../../lib/security/certificate.ts";
import { CredentialsFolder, readPem } from "../../lib/security/credentials.ts";
import { CERTIFICATE_FILE, KEY_FILE, layoutOf } from "../../lib/security/layout.ts";
import { readRevoked, revoke as writeRevocation } from "../../lib/security/revocations.ts";
import { DAY_MS, parseDuration } from "../../lib/units.ts";
import { print, printJson, table } from "../output.ts";
import { register } from "./register.ts";
import { checkRoot, recordChange } from "./site-folder.ts";

interface Options {
  root: string;
  authority?: string;
}

interface SigningOptions extends Options {
  host?: string[];
  expires: string;
}

/** Every certificate names these, for the commands that are run on the site's own machine. */
const LOOPBACK_HOSTS = ["localhost", "127.0.0.1"];

export async function init(options: SigningOptions & { site: string }): Promise<void> {
  const request = requestOf(checkSite(options.site, "--site"), options);
  const { tls } = layoutOf(options.root);
  const folder = authorityFolder(options);
  if (existsSync(join(tls, KEY_FILE))) {
    throw new FairleadError("ALREADY_EXISTS", `${tls} already holds a key; use \`fairlead cert renew\` or \`issue\``);
  }
  const existed = Authority.exists(folder);
  const certificate = await (existed ? new Authority(folder) : await Authority.create(folder)).issue(request, tls);
  if (!existed) recordChange(options.root, "authority created", { folder });
  await print(
    existed
      ? `Using the authority in ${folder}.`
      : `Created an authority in ${folder}. Back it up, and keep ca.key secret.`,
    `${recorded("issued", certificate, options)} It is in ${tls}.`,
  );
}

export async function issue(site: string, options: SigningOptions & { out: string; name?: string }): Promise<void> {
  const request = requestOf(site, options);
  const authority = new Authority(authorityFolder(options));
  const { out, root, name } = options;
  checkRoot(root);
  if (existsSync(join(out, KEY_FILE)) && new CredentialsFolder(out, site).current === undefined) {
    throw invalid("--out", `${quote(out)} holds a key that is not of ${quote(site)}; choose another folder`);
  }
  const issued = recorded("issued", await authority.issue(request, out), options);
  const file = register(root, site, name);
  await print(
    issued,
    ...(file === undefined ? [] : [`Registered it in ${file}.`]),
    `Copy ${out} into that site's folder as ${site.startsWith("tenant:") ? "tls/upstream" : "tls"}, and keep no other copy.`,
  );
}

export async function renew(site: string, options: SigningOptions & { out?: string }): Promise<void> {
  const { expiresAt, hosts } = requestOf(site, options);
  const authority = new Authority(authorityFolder(options));
  const { tls, revoked: revokedFolder } = layoutOf(options.root);
  const out = options.out ?? (new CredentialsFolder(tls, site).current && tls);
  if (out === undefined) throw invalid("--out", "missing; give the folder to write the new site.crt in");
  // Where the key is at hand it says which certificate is meant, as for one machine of a cluster.
  const key = existsSync(join(out, KEY_FILE)) ? createPrivateKey(readPem(join(out, KEY_FILE))) : undefined;
  const issued = issuedTo(site, options);
  const last = issued.findLast((each) => key === undefined || each.checkPrivateKey(key));
  if (last === undefined)
    throw invalid("--out", `${quote(out)} holds a key that is not of ${quote(site)}; choose another folder`);
  const revoked = await readRevoked(revokedFolder);
  if (issued.some((each) => revoked.has(serialOf(each)) && each.publicKey.equals(last.publicKey))) {
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `the key of ${quote(site)} was revoked; use \`fairlead cert issue\``,
    );
  }
  const request = { identity: site, expiresAt, publicKey: last.publicKey, hosts: options.host ? hosts : hostsOf(last) };
  await print(
    recorded("renewed", await authority.renew(request, out), options),
    ...(key === undefined ? [`Copy ${join(out, CERTIFICATE_FILE)} over the site's own. It is no secret.`] : []),
  );
}

export async function list(options: Options & { json?: boolean }): Promise<void> {
  checkRoot(options.root);
  const revoked = await readRevoked(layoutOf(options.root).revoked);
  const rows = issuedBy(authorityFolder(options)).map((certificate) => {
    const [serial, expiresAt] = [serialOf(certificate), expiryOf(certificate)];
    const leftMs = expiresAt.getTime() - Date.now();
    const state = revoked.has(serial)
      ? "revoked"
      : leftMs <= 0
        ? "expired"
        : leftMs <= EXPIRY_WARNING_MS
          ? "expiring"
          : "valid";
    return { site: identityOf(certificate) ?? "", serial, expiresAt, state, hosts: hostsOf(certificate) };
  });
  if (options.json) return printJson(rows);
  const cells = rows.map(({ site, serial, expiresAt, state }) => [site, serial, dayOf(expiresAt), state]);
  await print(...table([["SITE", "SERIAL", "EXPIRES", "STATE"], ...cells]));
}

export async function revoke(site: string | undefined, options: Options & { serial?: string }): Promise<void> {
  checkRoot(options.root);
  if ((site === undefined) === (options.serial === undefined)) throw invalid("SITE", "give either a site or --serial");
  const chosen =
    site === undefined ? withSameKey(options) : issuedTo(site, options).map((each) => [serialOf(each), site]);
  for (const [serial = "", identity = ""] of chosen) {
    writeRevocation(layoutOf(options.root).revoked, serial, identity);
    recordChange(options.root, "certificate revoked", { site: identity, serial });
  }
  await print(...chosen.map(([serial, identity]) => `Revoked certificate ${serial}${identity && ` of ${identity}`}.`));
}

/** The serial and site of the certificate that `--serial` names and of its renewals: whoever has its key can use them all. */
function withSameKey(options: Options & { serial?: string }): string[][] {
  const serial = plainSerial(options.serial ?? "");
  if (!/^[0-9a-f]{1,64}$/.test(serial))
    throw invalid("--serial", "give the certificate's serial number in hexadecimal");
  const issued = issuedBy(authorityFolder(options));
  const named = issued.find((each) => serialOf(each) === serial);
  if (named === undefined) return [[serial, ""]];
  return issued
    .filter(({ publicKey }) => publicKey.equals(named.publicKey))
    .map((each) => [serialOf(each), identityOf(each) ?? ""]);
}

function authorityFolder({ root, authority }: Options): string {
  return authority ?? join(root, "authority");
}

function issuedTo(site: string, options: Options): X509Certificate[] {
  const issued = issuedBy(authorityFolder(options)).filter((each) => identityOf(each) === site);
  if (issued.length > 0) return issued;
  throw new FairleadError(
    "NOT_FOUND",
    `${authorityFolder(options)} has issued nothing to ${quote(site)}; see \`fairlead cert list\``,
  );
}

function requestOf(
  identity: string,
  { host = [], expires }: SigningOptions,
): { identity: string; hosts: string[]; expiresAt: Date } {
  if (!isIdentity(identity))
    throw invalid("SITE", `${quote(identity)} is not a site; write vessel:<imo>, central, cloud or tenant:<id>`);
  const bad = host.find((each) => !isIP(each) && !/^(?=.{1,253}$)(\*\.)?[\w-]+(\.[\w-]+)*$/.test(each));
  if (bad !== undefined)
    throw invalid("--host", `${quote(bad)} is not a host name or an address; leave out any scheme and port`);
  const lifeMs = parseDuration(expires, "--expires");
  if (lifeMs < 1000 || lifeMs > 36_500 * DAY_MS) throw invalid("--expires", "give 1s to 36500d");
  return { identity, hosts: [...new Set([...host, ...LOOPBACK_HOSTS])], expiresAt: new Date(Date.now() + lifeMs) };
}

/** Audits a new certificate, and says what it is. */
function recorded(how: "issued" | "renewed", certificate: X509Certificate, { root }: Options): string {
  const details = { site: identityOf(certificate), serial: serialOf(certificate), expiresAt: expiryOf(certificate) };
  recordChange(root, `certificate ${how}`, details);
  return `Certificate ${details.serial} of ${details.site} is valid until ${dayOf(details.expiresAt)}.`;
}

function dayOf(date: Date): string {
  return date.toISOString().slice(0, 10);
}
