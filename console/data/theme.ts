import { Cell } from "./cell.ts";
import { keep, recall } from "./storage.ts";

export type Theme = "light" | "dark";

const system = matchMedia("(prefers-color-scheme: dark)");

function preferred(): Theme {
  return (recall("localStorage", "theme") ?? (system.matches ? "dark" : "light")) === "dark" ? "dark" : "light";
}

export const theme = new Cell(preferred());

/** Follows the system's theme until the operator picks the other one. */
export function followTheme(): void {
  const apply = (): void => document.documentElement.setAttribute("data-theme", theme.value);
  apply();
  theme.listen(apply);
  system.addEventListener("change", () => theme.set(preferred()));
}

export function switchTheme(): void {
  const next = theme.value === "dark" ? "light" : "dark";
  keep("localStorage", "theme", (next === "dark") === system.matches ? undefined : next);
  theme.set(next);
}
