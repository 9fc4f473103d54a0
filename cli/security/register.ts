import { mkdirSync } from "node:fs";
import { join } from "node:path";
import { create } from "@bufbuild/protobuf";
import { imoOf, peerOf } from "../../lib/address.ts";
import { CredentialsFolder } from "../../lib/security/credentials.ts";
import { layoutOf } from "../../lib/security/layout.ts";
import { readSettings } from "../../lib/settings.ts";
import { writeWhole } from "../../lib/write-whole.ts";
import { fileNameFor, listFiles, loadFile } from "../../services/registry/files.ts";
import { type Config, type Kind, TENANTS, VESSELS } from "../../services/registry/kinds.ts";
import { fileText, readRegistration } from "../../services/registry/reading.ts";
import { recordChange } from "./site-folder.ts";

/** Writes the file that lets a vessel or a tenant link, unless one is there. Gives its path if it did. */
export function register(root: string, identity: string, name?: string): string | undefined {
  const imo = imoOf(identity);
  const id = imo ?? peerOf(identity).tenant;
  const kind: Kind = imo === undefined ? TENANTS : VESSELS;
  // A vessel that is its own authority registers nobody.
  if (id === "" || new CredentialsFolder(layoutOf(root).tls, identity).current !== undefined) return undefined;
  const tier = kind.tier ?? "central";
  const rules = { ...readSettings({ root, site: tier }), tier };
  const folder = join(root, kind.folder);
  mkdirSync(folder, { recursive: true });
  const files = listFiles(folder);
  const registers = (file: string): boolean => {
    const bytes = loadFile(folder, file, rules.maxFile);
    return bytes instanceof Buffer && readRegistration(kind, bytes, rules).version?.id === id;
  };
  if (files.some(registers)) return undefined;
  const file = fileNameFor(id, files);
  const config = create(kind.schema, { [kind.idKey.toLowerCase()]: id, name: name ?? id }) as Config;
  writeWhole(folder, file, fileText(kind, config));
  recordChange(root, `${kind.noun} registered`, { id, file });
  return join(folder, file);
}
