import { invalid } from "../../../lib/errors.ts";
import { pageSizeOf } from "../../../lib/grpc/paging.ts";
import { COUNT, TEXT } from "../json/scalars.ts";
import { type Field, listOf, type Shape, struct } from "../json/shape.ts";

export interface PageQuery {
  pageSize?: number;
  pageToken?: string;
}

export interface Page<Item> {
  items: Item[];
  nextPageToken: string;
}

export const PAGE_PARAMETERS: Field[] = [
  { name: "pageSize", shape: COUNT, about: "At most this many; 100 by default, up to 1,000." },
  { name: "pageToken", shape: TEXT, about: "The previous page's `nextPageToken`." },
];

const CURSOR = "after:";

export function pageOf<Item>(name: string, plural: string, item: Shape<Item>): Shape<Page<Item>> {
  return struct(`${name}Page`, `A page of ${plural}.`, [
    { name: plural, shape: listOf(item), about: "The page.", always: true, get: (page) => page.items },
    { name: "nextPageToken", shape: TEXT, about: "Asks for the next page; empty on the last.", always: true },
  ]);
}

/** Cuts a page from a whole list. Its token names the last key, so items that come or go shift no others. */
export function paginate<Item>(all: Item[], keyOf: (item: Item) => string, query: PageQuery): Page<Item> {
  const cursor = query.pageToken ? Buffer.from(query.pageToken, "base64url").toString() : CURSOR;
  if (!cursor.startsWith(CURSOR)) throw invalid("pageToken", "this is not a nextPageToken of this list");
  const size = pageSizeOf(query.pageSize ?? 0);
  const rest = all
    .filter((item) => keyOf(item) > cursor.slice(CURSOR.length))
    .sort((one, other) => (keyOf(one) < keyOf(other) ? -1 : 1));
  const last = rest.length > size ? rest[size - 1] : undefined;
  return {
    items: rest.slice(0, size),
    nextPageToken: last === undefined ? "" : Buffer.from(CURSOR + keyOf(last)).toString("base64url"),
  };
}
