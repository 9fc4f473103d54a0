import { type Command, Option } from "commander";
import { addRoot } from "../security/site-folder.ts";

const EXAMPLES = `
Examples:
  fairlead cert init --root ./central --site central --host central.example.com
  fairlead cert issue vessel:9074729 --root ./central --out ./for-the-ship/tls
  fairlead cert issue tenant:acme --root ./cloud --out ./for-acme/upstream
  fairlead cert renew vessel:9074729 --root ./central --out ./for-the-ship/tls
  fairlead cert revoke vessel:9074729 --root ./central`;

const SITE = "vessel:<imo>, central, cloud, or tenant:<id> for a Central at the cloud";

type Actions = typeof import("../security/certificates.ts");

export function addCert(program: Command): void {
  const cert = program
    .command("cert")
    .description("create an authority, and issue, list, renew and revoke certificates");
  cert.addHelpText("after", EXAMPLES);
  const add = (name: keyof Actions, description: string): Command =>
    addRoot(cert.command(name).description(description))
      .addOption(
        new Option("--authority <DIR>", "the authority's folder (default: authority/ in --root)").env(
          "FAIRLEAD_AUTHORITY",
        ),
      )
      .action(async (...args: unknown[]) => {
        const action: (...args: never[]) => Promise<void> = (await import("../security/certificates.ts"))[name];
        await action(...(args as never[]));
      });
  const signing = (command: Command): Command =>
    command
      .option("--host <NAME>", "a name or address under which adapters and browsers reach the site; repeat it", collect)
      .option("--expires <DURATION>", "how long the certificate lasts", "730d");

  signing(add("init", "create the authority, and this site's own certificate in tls/")).addOption(
    new Option("--site <SITE>", "the site whose folder this is").env("FAIRLEAD_SITE").default("central"),
  );
  signing(add("issue", "write a tls/ folder for a site, and register a new vessel or tenant"))
    .argument("<SITE>", SITE)
    .requiredOption("--out <DIR>", "the folder to write")
    .option("--name <NAME>", "the vessel's or tenant's name, for its registration file");
  signing(add("renew", "sign a site's present key again; only site.crt changes"))
    .argument("<SITE>", SITE)
    .option("--out <DIR>", "the folder to write site.crt in (default for this site's own: its tls/)");
  add("list", "list what the authority has issued").option("--json", "print JSON");
  add("revoke", "revoke certificates, and end the links that use them")
    .argument("[SITE]", "revoke every certificate issued to this site")
    .option("--serial <HEX>", "revoke this one certificate, whoever issued it");
}

function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}
