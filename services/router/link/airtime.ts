import type { Clock } from "../../../lib/clock.ts";
import type { Parcel } from "../../../lib/message/parcel.ts";
import type { Statement } from "../../../lib/sqlite/database.ts";
import { sizeOf } from "../store/record.ts";
import type { Store } from "../store/store.ts";

export interface AirtimeRow {
  day: string;
  link: string;
  /** Empty for the link's own overhead. */
  adapter: string;
  messages: number;
  wire: number;
  raw: number;
}

export interface AirtimeQuery {
  fromDay: string;
  toDay: string;
  /** Empty for every link. */
  link: string;
  /** The last row of the page before. */
  after: Pick<AirtimeRow, "day" | "link" | "adapter"> | undefined;
  count: number;
}

/** A peer can invent senders, so past this many in a day they share one row. */
const MAX_ADAPTERS_PER_DAY = 200;
export const OTHERS = "(others)";
const UNNAMED = "(unnamed)";
/** About what a row and its index take in the store. */
const ROW_BYTES = 150;

/** Wire bytes by day, link and adapter. They gather in memory, and are saved every few seconds. */
export class Airtime {
  day = "";
  readonly #add: Statement;
  readonly #list: Statement<AirtimeRow>;
  readonly #ofLink: Statement<AirtimeRow>;
  readonly #prune: Statement;
  #unsaved = new Map<string, AirtimeRow>();

  constructor(
    private readonly store: Store,
    private readonly clock: Clock,
    /** The oldest rows go once the table would pass a twentieth of this. */
    private readonly quotaBytes: number,
  ) {
    const { db } = store;
    this.#add = db.prepare(`INSERT INTO airtime VALUES (?, ?, ?, ?, ?, ?) ON CONFLICT DO UPDATE SET
      messages = messages + excluded.messages, wire = wire + excluded.wire, raw = raw + excluded.raw`);
    this.#list = db.prepare(`SELECT * FROM airtime WHERE day BETWEEN ? AND ? AND ? IN ('', link)
      AND (day, link, adapter) < (?, ?, ?) ORDER BY day DESC, link DESC, adapter DESC LIMIT ?`);
    this.#ofLink = db.prepare("SELECT * FROM airtime WHERE day = ? AND link = ?");
    this.#prune = db.prepare("DELETE FROM airtime WHERE rowid <= (SELECT max(rowid) FROM airtime) - ?");
    this.tick();
  }

  tick(): void {
    this.day = new Date(this.clock.wall()).toISOString().slice(0, 10);
  }

  row(link: string, adapter: string): AirtimeRow {
    const key = `${this.day} ${adapter} ${link}`;
    const row = this.#unsaved.get(key) ?? { day: this.day, link, adapter, messages: 0, wire: 0, raw: 0 };
    this.#unsaved.set(key, row);
    return row;
  }

  today(link: string): AirtimeRow[] {
    return this.#ofLink.all(this.day, link);
  }

  async save(): Promise<void> {
    const rows = [...this.#unsaved.values()];
    if (rows.length === 0) return;
    this.#unsaved = new Map();
    await this.store.write(() => {
      for (const { day, link, adapter, messages, wire, raw } of rows) {
        this.#add.run(day, link, adapter, messages, Math.round(wire), raw);
      }
      this.#prune.run(Math.max(100, Math.floor(this.quotaBytes / 20 / ROW_BYTES)));
    });
  }

  list({ fromDay, toDay, link, after, count }: AirtimeQuery): AirtimeRow[] {
    const from = after ?? { day: "a", link: "", adapter: "" };
    return this.#list.all(fromDay, toDay || "a", link, from.day, from.link, from.adapter, count);
  }
}

/** One link's part of the airtime. Every byte counts as overhead until a frame's messages claim it. */
export class LinkAirtime {
  #day: string;
  #bytes: number;
  #adapters: Set<string>;

  constructor(
    private readonly airtime: Airtime,
    private readonly link: string,
  ) {
    const rows = airtime.today(link);
    this.#day = airtime.day;
    this.#bytes = rows.reduce((sum, row) => sum + row.wire, 0);
    this.#adapters = new Set(rows.map((row) => row.adapter));
  }

  get todayBytes(): number {
    this.#turnDay();
    return this.#bytes;
  }

  spent(bytes: number): void {
    if (bytes === 0) return;
    this.#turnDay();
    this.#bytes += bytes;
    this.airtime.row(this.link, "").wire += bytes;
  }

  /** Shares a frame's bytes among its messages, by their size. */
  carried(messages: readonly Pick<Parcel, "head" | "body">[], wireBytes: number): void {
    const rawBytes = messages.reduce((sum, message) => sum + sizeOf(message), 0);
    let current: { message: Pick<Parcel, "head">; row: AirtimeRow } | undefined;
    for (const message of messages) {
      if (current?.message.head !== message.head) current = { message, row: this.#rowOf(message) };
      current.row.messages++;
      current.row.raw += sizeOf(message);
      current.row.wire += (wireBytes * sizeOf(message)) / Math.max(rawBytes, 1);
    }
    if (messages.length > 0) this.airtime.row(this.link, "").wire -= wireBytes;
  }

  /** A piece that does not yet complete its message. */
  carriedPiece(message: Pick<Parcel, "head">, wireBytes: number): void {
    this.#rowOf(message).wire += wireBytes;
    this.airtime.row(this.link, "").wire -= wireBytes;
  }

  #rowOf({ head }: Pick<Parcel, "head">): AirtimeRow {
    const name = head.message.source?.adapter.slice(0, 150) || UNNAMED;
    if (this.#adapters.size < MAX_ADAPTERS_PER_DAY) this.#adapters.add(name);
    return this.airtime.row(this.link, this.#adapters.has(name) ? name : OTHERS);
  }

  #turnDay(): void {
    if (this.#day === this.airtime.day) return;
    this.#day = this.airtime.day;
    this.#bytes = 0;
    this.#adapters = new Set();
  }
}
