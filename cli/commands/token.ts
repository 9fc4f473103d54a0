import { type Command, Option } from "commander";
import { isAdapterName } from "../../lib/address.ts";
import { FairleadError, invalid, quote } from "../../lib/errors.ts";
import { isIdentity } from "../../lib/security/certificate.ts";
import { layoutOf } from "../../lib/security/layout.ts";
import { TOKEN_ROLES, TokenFolder, type TokenRole } from "../../lib/security/tokens.ts";
import { DAY_MS, parseDuration } from "../../lib/units.ts";
import { note, print, printJson, table } from "../output.ts";
import { addRoot, checkRoot, recordChange } from "../security/site-folder.ts";

const EXAMPLES = `
Examples:
  fairlead token create reports --root ./central --role adapter
  fairlead token create duty-officer --root ./cloud --role read-only --tenant acme --expires 90d
  fairlead token revoke reports --root ./central`;

interface CreateOptions {
  root: string;
  role: TokenRole;
  tenant?: string;
  expires?: string;
}

export function addToken(program: Command): void {
  const token = program.command("token").description("create, list and revoke the tokens of adapters and operators");
  token.addHelpText("after", EXAMPLES);
  addRoot(token.command("create").description("print a new token; it is shown only this once"))
    .argument("<NAME>", "the adapter's registered name, or a name for the operator")
    .addOption(new Option("--role <ROLE>", "what it may do").choices(TOKEN_ROLES).default("adapter"))
    .option("--tenant <ID>", "at the cloud, confine an operator to this tenant")
    .option("--expires <DURATION>", "how long it lasts (default: until revoked)")
    .action(create);
  addRoot(token.command("list").description("list the tokens, without their secrets"))
    .option("--json", "print JSON")
    .action(list);
  addRoot(token.command("revoke").description("revoke tokens, and end the streams that they have open"))
    .argument("<ID_OR_NAME>", "one token's id, or a name for all of its tokens")
    .action(revoke);
}

async function create(name: string, { root, role, tenant, expires }: CreateOptions): Promise<void> {
  checkRoot(root);
  if (role === "adapter" && !isAdapterName(name, "cloud")) {
    throw invalid("NAME", `${quote(name)} is not an adapter name; give the Name in its registration file`);
  }
  if (!/^\P{C}{1,150}$/u.test(name)) throw invalid("NAME", "use 1 to 150 printable characters");
  if (tenant !== undefined && role === "adapter") {
    throw invalid("--tenant", "only an operator can be confined; an adapter's file lists its Tenants");
  }
  if (tenant !== undefined && !isIdentity(`tenant:${tenant}`))
    throw invalid("--tenant", "give an id of 1 to 255 bytes");
  const lifeMs = expires === undefined ? undefined : parseDuration(expires, "--expires");
  if (lifeMs === 0 || (lifeMs ?? 0) > 36_500 * DAY_MS) throw invalid("--expires", "give 1s to 36500d");
  const expiresAt = lifeMs === undefined ? undefined : new Date(Date.now() + lifeMs);
  const { id, token } = new TokenFolder(layoutOf(root).tokens).create({ name, role, tenant: tenant ?? "" }, expiresAt);
  recordChange(root, "token created", { id, name, role, tenant, expiresAt });
  await print(token);
  note(`Token ${id} is for ${name} (${role}). Keep it now: the site stores only its hash.`);
}

async function list({ root, json }: { root: string; json?: boolean }): Promise<void> {
  const rows = (await read(root)).all
    .map(({ id, caller, file }) => ({ id, ...caller, createdAt: file.Created, expiresAt: file.Expires }))
    .sort((a, b) => a.createdAt.localeCompare(b.createdAt));
  if (json) return printJson(rows);
  const cells = rows.map((row) => [row.id, row.name, row.role, row.tenant, row.createdAt, row.expiresAt ?? "never"]);
  await print(...table([["ID", "NAME", "ROLE", "TENANT", "CREATED", "EXPIRES"], ...cells]));
}

async function revoke(which: string, { root }: { root: string }): Promise<void> {
  const tokens = await read(root);
  const whole = tokens.find(which);
  const chosen = tokens.all.filter(({ id, caller }) => [which, whole?.id].includes(id) || caller.name === which);
  // What was given may be a secret, so it is not repeated.
  if (chosen.length === 0)
    throw new FairleadError("NOT_FOUND", "no token has that id or name; see `fairlead token list`");
  for (const { id, caller } of chosen) {
    tokens.revoke(id);
    recordChange(root, "token revoked", { id, ...caller });
  }
  await print(...chosen.map(({ id, caller }) => `Revoked token ${id} of ${caller.name}.`));
}

async function read(root: string): Promise<TokenFolder> {
  checkRoot(root);
  const tokens = new TokenFolder(layoutOf(root).tokens);
  await tokens.refresh();
  for (const file of tokens.damaged) note(`${file} in ${tokens.path} cannot be read and grants nothing.`);
  return tokens;
}
