import { existsSync } from "node:fs";
import { userInfo } from "node:os";
import { type Command, Option } from "commander";
import { invalid, quote } from "../../lib/errors.ts";
import { AuditLog } from "../../lib/security/audit.ts";
import { layoutOf } from "../../lib/security/layout.ts";
import { note } from "../output.ts";

/** `cert` and `token` work on a site's files, whether it runs or not. */
export function addRoot(command: Command): Command {
  return command.addOption(new Option("--root <DIR>", "the site's folder").env("FAIRLEAD_ROOT").makeOptionMandatory());
}

/** A mistyped folder must not look like a site with nothing to list or revoke. */
export function checkRoot(root: string): void {
  if (!existsSync(root)) throw invalid("--root", `there is no folder ${quote(root)}; give the site's folder`);
}

export function recordChange(root: string, event: string, details: Record<string, unknown>): void {
  const audit = new AuditLog(layoutOf(root).audit, "cli", { info() {}, warn: (line: unknown) => note(String(line)) });
  audit.change(event, { role: "admin", name: userName(), tenant: "" }, details);
}

/** A container's user may have no name. */
function userName(): string {
  try {
    return userInfo().username;
  } catch {
    return `uid ${process.getuid?.()}`;
  }
}
