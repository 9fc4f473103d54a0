import type { InputHTMLAttributes, VNode } from "preact";
import { useId, useLayoutEffect, useRef } from "preact/hooks";
import type { Action } from "../data/query.ts";
import { useSite } from "../data/site.ts";
import type { Parent } from "./basics.tsx";
import { ErrorBanner } from "./states.tsx";

interface Control<T> {
  label: string;
  value: T;
  onValue(value: T): void;
}

interface TextProps extends Control<string> {
  hint?: string;
  suggestions?: string[];
  placeholder?: string;
  required?: boolean;
  disabled?: boolean;
  autofocus?: boolean;
  secret?: boolean;
}

const VERBATIM = {
  autocomplete: "off",
  autocapitalize: "off",
  spellcheck: false,
} satisfies InputHTMLAttributes<HTMLInputElement>;

export function TextField({ label, hint, suggestions, secret, onValue, ...rest }: TextProps): VNode {
  const id = useId();
  const kind = secret ? ({ type: "password" } as const) : ({ list: `${id}-list` } as const);
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <input
        id={id}
        aria-describedby={hint && `${id}-hint`}
        onInput={(event) => onValue(event.currentTarget.value)}
        {...VERBATIM}
        {...kind}
        {...rest}
      />
      {hint && <small id={`${id}-hint`}>{hint}</small>}
      {suggestions && (
        <datalist id={`${id}-list`}>
          {suggestions.map((text) => (
            <option key={text} value={text} />
          ))}
        </datalist>
      )}
    </div>
  );
}

export function TextArea({ label, value, onValue }: Control<string>): VNode {
  const id = useId();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <textarea id={id} rows={6} value={value} onInput={(event) => onValue(event.currentTarget.value)} {...VERBATIM} />
    </div>
  );
}

type Options<T> = { options: readonly (readonly [value: T, label: string])[] };

export function Select<T>({ label, value, options, onValue }: Control<T> & Options<T>): VNode {
  const id = useId();
  const pick = (option: readonly [T, string] | undefined): void => option && onValue(option[0]);
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <select id={id} value={String(value)} onChange={(event) => pick(options[event.currentTarget.selectedIndex])}>
        {options.map(([option, text]) => (
          <option key={text} value={String(option)}>
            {text}
          </option>
        ))}
      </select>
    </div>
  );
}

/** A few choices side by side, of which one is on. */
export function Segments<T>({ label, value, options, onValue }: Control<T> & Options<T>): VNode {
  return (
    <fieldset class="segments" aria-label={label}>
      {options.map(([option, text]) => (
        <button key={String(option)} type="button" aria-pressed={option === value} onClick={() => onValue(option)}>
          {text}
        </button>
      ))}
    </fieldset>
  );
}

export function Check({ label, value, onValue, bare }: Control<boolean> & { bare?: boolean }): VNode {
  return (
    <label class="check">
      <input type="checkbox" checked={value} onChange={(event) => onValue(event.currentTarget.checked)} />
      <span class={bare ? "unseen" : undefined}>{label}</span>
    </label>
  );
}

/** The page's main search box, which `/` jumps to. */
export function Search({ label, value, onValue }: Control<string>): VNode {
  return (
    <input
      type="search"
      aria-label={label}
      placeholder={label}
      value={value}
      onInput={(event) => onValue(event.currentTarget.value)}
      {...VERBATIM}
    />
  );
}

export function Form({ onSubmit, class: style, children }: Parent & { onSubmit(): void; class?: string }): VNode {
  const submit = (event: Event): void => {
    event.preventDefault();
    onSubmit();
  };
  return (
    <form class={style ?? "stack"} onSubmit={submit}>
      {children}
    </form>
  );
}

interface ChangeProps extends Parent {
  /** Without it, the button submits its form. */
  onClick?(): void;
  look?: "primary" | "danger";
  disabled?: boolean;
}

/** A button that changes the site, which the read-only role sees disabled. */
export function ChangeButton({ onClick, look, disabled, children }: ChangeProps): VNode {
  const { mayChange } = useSite();
  return (
    <button
      type={onClick ? "button" : "submit"}
      class={look}
      disabled={disabled || !mayChange}
      title={mayChange ? undefined : "Your token is read-only"}
      onClick={onClick}
    >
      {children}
    </button>
  );
}

interface DialogProps extends Parent {
  title: string;
  action: Action;
  /** The button that does it; absent once there is nothing more to do. */
  confirm: string | undefined;
  danger?: boolean;
  onConfirm(): void;
  onClose(): void;
}

export function Dialog({ title, action, confirm, danger, onConfirm, onClose, children }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    const element = dialog.current;
    element?.showModal();
    // Closing, unlike removal, gives the focus back to the button that opened it.
    return () => element?.close();
  }, []);
  return (
    <dialog ref={dialog} aria-label={title} onClose={onClose}>
      <Form onSubmit={onConfirm}>
        <h2>{title}</h2>
        {children}
        <ErrorBanner error={action.error} />
        <div class="row end">
          <button type="button" onClick={onClose}>
            {action.busy ? "Stop" : confirm ? "Cancel" : "Close"}
          </button>
          {confirm && (
            <button type="submit" class={danger ? "primary danger" : "primary"} disabled={action.busy}>
              {confirm}
            </button>
          )}
        </div>
      </Form>
    </dialog>
  );
}
