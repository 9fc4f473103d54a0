import { FairleadError, invalid, quote } from "../../lib/errors.ts";
import { pageSizeOf } from "../../lib/grpc/paging.ts";
import type { Caller } from "../../lib/security/caller.ts";
import type { Security } from "../../lib/security/security.ts";
import { writeWhole } from "../../lib/write-whole.ts";
import { mayChange, viewOf } from "./confinement.ts";
import { codeOf, fileNameFor, listFiles, pathOf, removeFile } from "./files.ts";
import type { Folder } from "./folder.ts";
import type { Entry } from "./in-force.ts";
import type { Config, Kind } from "./kinds.ts";
import { fileText, readRegistration } from "./reading.ts";
import type { Registry } from "./registry.ts";

export interface Registration<T> {
  config: T;
  file: string;
  etag: string;
}

/** The API's reads and writes of one kind of registration. */
export class Collection<T extends Config> {
  constructor(
    private readonly kind: Kind<T>,
    private readonly registry: Registry,
    private readonly security: Pick<Security, "audit">,
  ) {}

  list(
    request: { pageSize: number; pageToken: string; contains: string },
    caller: Caller,
  ): { page: Registration<T>[]; nextPageToken: string } {
    const size = pageSizeOf(request.pageSize);
    const after = Buffer.from(request.pageToken, "base64url").toString();
    if (tokenOf(after) !== request.pageToken) throw invalid("page_token", "give the last page's next_page_token");
    const wanted = request.contains.toLowerCase();
    const page: Registration<T>[] = [];
    for (const entry of this.registry.folder(this.kind)?.entries ?? []) {
      if (entry.id <= after) continue;
      if (![entry.id, entry.config.name].some((text) => text.toLowerCase().includes(wanted))) continue;
      const shown = this.#show(entry, caller);
      if (shown === undefined) continue;
      if (page.length === size) return { page, nextPageToken: tokenOf(this.kind.idOf(page[size - 1]?.config as T)) };
      page.push(shown);
    }
    return { page, nextPageToken: "" };
  }

  get(id: string, caller: Caller): Registration<T> {
    const shown = this.#show(this.registry.folder(this.kind)?.inForce.get(id), caller);
    if (shown !== undefined) return shown;
    throw new FairleadError("NOT_FOUND", `no ${this.kind.noun} ${quote(id)} is registered on this site`);
  }

  put(
    { config, ifMatch, createOnly }: { config?: T; ifMatch: string; createOnly: boolean },
    caller: Caller,
  ): { registration: Registration<T>; created: boolean } {
    if (config === undefined) throw invalid("config", `missing; give the ${this.kind.noun}'s whole registration`);
    const id = this.kind.idOf(config);
    const folder = this.#current(id);
    const text = this.#textOf(config, folder);
    const old = folder.inForce.get(id);
    this.#permit(caller, old === undefined ? [config] : [config, old.config]);
    if (createOnly && old !== undefined) {
      throw new FairleadError("ALREADY_EXISTS", `the ${this.kind.noun} ${quote(id)} is already registered`);
    }
    this.#match(ifMatch, id, old);
    const [file] = this.#change(folder, () => {
      const name = old?.file ?? fileNameFor(id, listFiles(folder.path));
      writeWhole(folder.path, pathOf(folder.path, name), text);
      return [name];
    });
    const created = old === undefined;
    this.security.audit(`put-${this.kind.noun}`, caller, { id, file, created, etag: folder.inForce.get(id)?.etag });
    return { registration: this.get(id, caller), created };
  }

  delete(id: string, ifMatch: string, caller: Caller): void {
    const folder = this.#current(id);
    this.get(id, caller);
    const old = folder.inForce.get(id) as Entry<T>;
    // A duplicate left behind would come into force, and the delete would have deleted nothing.
    const duplicates = [...folder.files].filter(([name, { version }]) => version?.id === id && name !== old.file);
    this.#permit(caller, [old.config, ...duplicates.flatMap(([, { version }]) => version?.config ?? [])]);
    this.#match(ifMatch, id, old);
    const files = this.#change(folder, () => {
      const names = [...duplicates.map(([name]) => name), old.file];
      for (const name of names) removeFile(folder.path, name);
      return names;
    });
    this.security.audit(`delete-${this.kind.noun}`, caller, { id, files });
  }

  #show(entry: Entry<T> | undefined, caller: Caller): Registration<T> | undefined {
    const config = entry && viewOf(entry.config, caller);
    return entry && config && { config, file: `${this.kind.folder}/${entry.file}`, etag: entry.etag };
  }

  /** The folder, with the file of `id` read again so that a write never overrides an edit that it has not seen. */
  #current(id: string): Folder<T> {
    const { noun, tier } = this.kind;
    const folder = this.registry.folder(this.kind);
    if (folder === undefined) {
      throw new FairleadError("FAILED_PRECONDITION", `${noun}s are registered at ${tier}, not on this site`);
    }
    this.#reload(folder, [folder.inForce.get(id)?.file ?? fileNameFor(id, [])]);
    if (folder.fault === undefined) return folder;
    throw new FairleadError(
      "FAILED_PRECONDITION",
      `${this.kind.folder}: ${folder.fault.message}; ${folder.fault.mend}`,
    );
  }

  /** The file to write, judged by the reader that will read it. */
  #textOf(config: T, { rules }: Folder<T>): string {
    const text = fileText(this.kind, config);
    const fault = readRegistration(this.kind, Buffer.from(text), rules).faults.find(({ warning }) => !warning);
    if (fault === undefined) return text;
    const field = fault.field?.replace(/\B[A-Z]/g, "_$&").toLowerCase();
    throw invalid(field ? `config.${field}` : "config", `${fault.message}; ${fault.mend}`);
  }

  #permit(caller: Caller, configs: T[]): void {
    if (configs.every((config) => mayChange(config, caller))) return;
    const tenant = quote(caller.tenant);
    throw new FairleadError("PERMISSION_DENIED", `this token changes only adapters that serve ${tenant} alone`);
  }

  #match(ifMatch: string, id: string, old: Entry<T> | undefined): void {
    if (ifMatch === "" || (old !== undefined && (ifMatch === "*" || ifMatch === old.etag))) return;
    const state = old === undefined ? "is not registered" : "has changed since it was read";
    throw new FairleadError("FAILED_PRECONDITION", `if_match: ${quote(id)} ${state}; read it again`, {
      field: "if_match",
      reason: "ETAG_MISMATCH",
    });
  }

  /** Runs `write`, and puts the files that it names in force before the answer goes out. */
  #change(folder: Folder<T>, write: () => string[]): string[] {
    let names: string[];
    try {
      names = write();
    } catch (error) {
      const code = codeOf(error);
      throw new FairleadError(
        code === "ENOSPC" ? "RESOURCE_EXHAUSTED" : "FAILED_PRECONDITION",
        `${this.kind.folder} cannot be written (${code}); give the Registry room and permission to write there`,
        { reason: "UNWRITABLE" },
      );
    }
    this.#reload(folder, names);
    return names;
  }

  #reload(folder: Folder<T>, names: string[]): void {
    folder.apply(folder.look(names));
    this.registry.report(folder);
  }
}

function tokenOf(id: string): string {
  return Buffer.from(id).toString("base64url");
}
