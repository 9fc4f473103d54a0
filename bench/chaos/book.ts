/** One message as its sender meant it. */
export interface Intent {
  serial: number;
  kind: string;
  source: string;
  /** The sites where it should arrive. */
  targets: string[];
  wantsNotice: boolean;
  /** The sites whose whole route from the sender keeps it in SQLite, where no repeat or overtaking is allowed. */
  exactAt: string[];
}

interface Line extends Intent {
  /** What a ledger or a notice calls it; undefined until it is accepted. */
  id?: string;
  refused?: true;
  /** The site of each delivery, and of each acknowledgement that a Router confirmed. */
  arrived: string[];
  acknowledged: string[];
}

export interface Reckoning {
  counts: Record<"accepted" | "refused" | "delivered" | "inLedgers" | "notices" | "allowedRepeats", number>;
  /** What has not turned up. At the end of a run it is lost. */
  missing: string[];
  broken: string[];
}

/** What was accepted, against what arrived. It has no I/O. */
export class Book {
  readonly #lines = new Map<number, Line>();
  readonly #failures = new Map<string, Set<string>>();
  readonly #notices = new Map<string, Set<string>>();
  readonly #lastSerials = new Map<string, number>();
  readonly #broken: string[] = [];

  intend(intent: Intent): void {
    this.#lines.set(intent.serial, { ...intent, arrived: [], acknowledged: [] });
  }

  /** The site's answer: an id, or undefined for a refusal. */
  answered(serial: number, id: string | undefined): void {
    Object.assign(this.#lines.get(serial) as Line, id === undefined ? { refused: true } : { id });
  }

  arrived(serial: number, site: string, source: string): void {
    const line = this.#lines.get(serial);
    if (line === undefined || !line.targets.includes(site) || line.source !== source) {
      this.complain(`message ${serial} from ${source} came to ${site}, and nobody sent it there`);
      return;
    }
    if (line.kind === "plain" && line.exactAt.includes(site) && !line.arrived.includes(site)) {
      const route = `${source} ${site}`;
      const last = this.#lastSerials.get(route) ?? 0;
      if (serial < last) this.complain(`${describe(line)} was overtaken by message ${last}`);
      this.#lastSerials.set(route, Math.max(last, serial));
    }
    line.arrived.push(site);
  }

  acknowledged(serial: number, site: string): void {
    this.#lines.get(serial)?.acknowledged.push(site);
  }

  failed(id: string, failureId: string): void {
    this.#failures.set(id, (this.#failures.get(id) ?? new Set<string>()).add(failureId));
  }

  noticed(id: string, noticeId: string): void {
    this.#notices.set(id, (this.#notices.get(id) ?? new Set<string>()).add(noticeId));
  }

  complain(problem: string): void {
    this.#broken.push(problem);
  }

  reckon(): Reckoning {
    const counts = { accepted: 0, refused: 0, delivered: 0, inLedgers: 0, notices: 0, allowedRepeats: 0 };
    const [missing, broken] = [[] as string[], [...this.#broken]];
    for (const line of this.#lines.values()) {
      if (line.refused) counts.refused++;
      if (line.refused && line.arrived.length > 0) broken.push(`${describe(line)} was refused, and yet arrived`);
      if (line.refused) continue;
      if (line.id === undefined) missing.push(`the answer to ${describe(line)}`);
      else counts.accepted++;
      const failures = this.#failures.get(line.id ?? "")?.size ?? 0;
      const notices = this.#notices.get(line.id ?? "")?.size ?? 0;
      const absent = line.targets.filter((site) => !line.arrived.includes(site));
      counts.delivered += line.targets.length - absent.length;
      counts.inLedgers += failures;
      counts.notices += notices;
      if (absent.length > failures) missing.push(`${describe(line)}, at ${absent.join(" and ")}`);
      if (line.wantsNotice && failures > 0 && notices === 0) missing.push(`the notice for ${describe(line)}`);
      if (notices > failures) {
        missing.push(`the ledger entry behind a notice for ${describe(line)}: ${notices} ids for ${failures} entries`);
      }
      for (const site of line.targets) {
        const repeats = Math.max(line.acknowledged.filter((each) => each === site).length, notices, 1) - 1;
        if (!line.exactAt.includes(site)) counts.allowedRepeats += repeats;
        else if (repeats > 0) broken.push(`${describe(line)} was delivered or noticed ${repeats + 1} times`);
      }
    }
    return { counts, missing, broken };
  }
}

function describe({ serial, kind, id, source, targets }: Line): string {
  return `${kind} message ${serial} (${id ?? "no id"}) from ${source} to ${targets.join(", ")}`;
}
