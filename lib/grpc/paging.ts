/** A request's `page_size` as it is served: 100 by default, and never more than 1,000. */
export function pageSizeOf(requested: number): number {
  return Math.min(requested || 100, 1000);
}
