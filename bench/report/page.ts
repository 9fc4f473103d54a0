import { invalid } from "../../lib/errors.ts";

/** Replaces what stands between `<!-- NAME -->` and `<!-- /NAME -->`, and keeps the prose around it. */
export function fill(page: string, name: string, content: string): string {
  const [open, close] = [`<!-- ${name} -->`, `<!-- /${name} -->`];
  const start = page.indexOf(open);
  const end = page.indexOf(close, start);
  if (start < 0 || end < 0) throw invalid("page", `it has no place for ${name}; add ${open} and ${close}`);
  return `${page.slice(0, start)}${open}\n${content}\n${page.slice(end)}`;
}
