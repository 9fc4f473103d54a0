import { join } from "node:path";
import { peerKey } from "../../lib/address.ts";
import type { ClientAccess } from "../../lib/grpc/client.ts";
import { Authority } from "../../lib/security/authority.ts";
import { serialOf } from "../../lib/security/certificate.ts";
import { clientAccess } from "../../lib/security/client-access.ts";
import { CA_FILE, layoutOf } from "../../lib/security/layout.ts";
import { TokenFolder, type TokenRole } from "../../lib/security/tokens.ts";
import { DAY_MS } from "../../lib/units.ts";
import type { Mesh, MeshSiteOptions } from "./mesh.ts";
import type { Site } from "./site.ts";

type Rooted = Pick<Site, "root">;

/** The authority in a site's folder, made at first use. */
export async function authorityAt({ root }: Rooted): Promise<Authority> {
  const folder = join(root, "authority");
  return Authority.exists(folder) ? new Authority(folder) : Authority.create(folder);
}

/** Writes a `tls/` folder for `identity` from the authority of `issuer`, and gives the serial. `days` may be negative. */
export async function certify(issuer: Rooted, identity: string, out: string, days = 365): Promise<string> {
  const request = { identity, hosts: ["localhost", "127.0.0.1"], expiresAt: new Date(Date.now() + days * DAY_MS) };
  return serialOf(await (await authorityAt(issuer)).issue(request, out));
}

export function caOf({ root }: Rooted): string {
  return join(layoutOf(root).tls, CA_FILE);
}

export function createToken({ root }: Rooted, role: TokenRole, name: string, tenant = "", expiresAt?: Date): string {
  return new TokenFolder(layoutOf(root).tokens).create({ role, name, tenant }, expiresAt).token;
}

export function revokeToken({ root }: Rooted, token: string): void {
  new TokenFolder(layoutOf(root).tokens).revoke(token.split("_")[1] as string);
}

export function accessWith(site: Rooted, token: string | undefined): ClientAccess {
  return clientAccess({ token, ca: caOf(site) });
}

/**
 * `mesh.prepare` for a site whose links use mutual TLS; the site above must be made by this too. With
 * `settings: { auth: true }` it also asks for tokens, and its stubs carry an admin's.
 */
export async function prepareSecure(mesh: Mesh, name: string, options: MeshSiteOptions = {}): Promise<Site> {
  const site = await mesh.prepare(name, options);
  const { above } = options;
  const { tls, upstreamTls } = layoutOf(site.root);
  await certify(name === "central" ? site : (above ?? site), name, tls);
  if (above !== undefined) site.settings.upstream = site.relay.url.replace("http:", "https:");
  if (above !== undefined && name === "central") {
    await certify(above, peerKey({ site: name, tenant: String(site.settings.tenant) }), upstreamTls);
  }
  if (site.settings.auth) site.access = accessWith(site, createToken(site, "admin", "harness"));
  return site;
}

/** `mesh.site` for such a site. */
export async function secureSite(mesh: Mesh, name: string, options: MeshSiteOptions = {}): Promise<Site> {
  const site = await prepareSecure(mesh, name, options);
  await site.start();
  if (options.adapters?.length && options.processes === undefined) await site.knows(...options.adapters);
  return site;
}
