import type { ComponentChildren, VNode } from "preact";
import { useEffect } from "preact/hooks";
import { Cell, useCell } from "../data/cell.ts";
import type { Query } from "../data/query.ts";
import { duration, sentence } from "../model/format.ts";
import type { Tone } from "../model/health.ts";
import type { Parent } from "./basics.tsx";

export function Banner({ tone, action, children }: Parent & { tone: Tone; action?: ComponentChildren }): VNode {
  return (
    <div class={`banner ${tone}`} role={tone === "bad" ? "alert" : "status"}>
      <div>{children}</div>
      {action}
    </div>
  );
}

export function ErrorBanner({ error }: { error: string | undefined }): VNode | null {
  return error === undefined ? null : <Banner tone="bad">{sentence(error)}</Banner>;
}

export function Empty({ title, children }: Parent & { title: string }): VNode {
  return (
    <div class="empty">
      <strong>{title}</strong>
      {children && <p>{children}</p>}
    </div>
  );
}

interface LoadedProps<T> {
  query: Query<T>;
  /** What is being loaded, such as `the ledger`. */
  what: string;
  children(data: T): ComponentChildren;
}

/** Draws a query's answer. An answer that could not be refreshed stays, dimmed and marked with its age. */
export function Loaded<T>({ query, what, children }: LoadedProps<T>): VNode {
  const { data, error, loadedAtMs, reload } = query;
  const retry = (
    <button type="button" onClick={reload}>
      Try again
    </button>
  );
  return (
    <>
      {error !== undefined && (
        <Banner tone="bad" action={retry}>
          <strong>
            {loadedAtMs === undefined
              ? `Cannot load ${what}.`
              : `Not current: this is ${what} as it was ${duration(Date.now() - loadedAtMs)} ago.`}
          </strong>{" "}
          {sentence(error)}
        </Banner>
      )}
      {data === undefined && error === undefined && (
        <p class="loading" role="status">
          Loading {what}…
        </p>
      )}
      {data !== undefined && <div class={error === undefined ? "loaded" : "loaded stale"}>{children(data)}</div>}
    </>
  );
}

const TOAST_MS = 6000;
const toasted = new Cell<{ text: string } | undefined>(undefined);

/** Confirms that something was done. */
export function toast(text: string): void {
  toasted.set({ text });
}

export function Toast(): VNode {
  const shown = useCell(toasted);
  useEffect(() => {
    const timer = setTimeout(() => toasted.set(undefined), TOAST_MS);
    return () => clearTimeout(timer);
  }, [shown]);
  return (
    <div class="toasts" role="status">
      {shown && <p>{shown.text}</p>}
    </div>
  );
}
