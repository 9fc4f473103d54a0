import { Cell } from "./cell.ts";

export type Params = Record<string, string | undefined>;

/** The page and its filters live in the address, so that any view can be bookmarked or sent to a colleague. */
export interface Route {
  page: string;
  params: Params;
}

function read(): Route {
  const [, page, query] = /^#?\/?([^?]*)\??(.*)$/.exec(location.hash) ?? [];
  return { page: page || "fleet", params: Object.fromEntries(new URLSearchParams(query)) };
}

export const route = new Cell(read());
addEventListener("hashchange", () => route.set(read()));

export function href(page: string, params: Params = {}): string {
  const query = new URLSearchParams(Object.entries(params).flatMap(([name, value]) => (value ? [[name, value]] : [])));
  return `#/${page}${String(query) && `?${query}`}`;
}

export function go(page: string, params?: Params): void {
  location.hash = href(page, params);
}

/** Changes the current page's filters, without a step in the history. */
export function setParams(changes: Params): void {
  history.replaceState(null, "", href(route.value.page, { ...route.value.params, ...changes }));
  route.set(read());
}
