import { type Timestamp, timestampMs } from "@bufbuild/protobuf/wkt";
import type { ComponentChildren, VNode } from "preact";
import { useEffect } from "preact/hooks";
import { siteNow } from "../data/api.ts";
import { ago, utc } from "../model/format.ts";
import type { Tone } from "../model/health.ts";

export interface Parent {
  children?: ComponentChildren;
}

interface PageHeadProps extends Parent {
  title: string;
  lede?: ComponentChildren;
  badge?: ComponentChildren;
  back?: { href: string; label: string };
}

/** A page's title, with its actions as children. */
export function PageHead({ title, lede, badge, back, children }: PageHeadProps): VNode {
  useEffect(() => {
    document.title = `${title} · Fairlead`;
  }, [title]);
  return (
    <header class="page-head">
      <div>
        {back && (
          <a class="back" href={back.href}>
            ← {back.label}
          </a>
        )}
        <div class="row">
          <h1>{title}</h1>
          {badge}
        </div>
        {lede && <p class="muted">{lede}</p>}
      </div>
      {children && <div class="row">{children}</div>}
    </header>
  );
}

interface CardProps extends Parent {
  title: string;
  tools?: ComponentChildren;
  /** The content runs to the card's edges, as a table does. */
  flush?: boolean;
}

export function Card({ title, tools, flush, children }: CardProps): VNode {
  return (
    <section class="card" aria-label={title}>
      <header>
        <h2>{title}</h2>
        {tools && <div class="row">{tools}</div>}
      </header>
      {flush ? children : <div class="card-body">{children}</div>}
    </section>
  );
}

export function Badge({ tone, children }: Parent & { tone: Tone }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

interface StatProps extends Parent {
  label: string;
  value: string;
  tone?: Tone;
  href?: string;
}

/** A headline figure, with a line of context as children. */
export function Stat({ label, value, tone, href, children }: StatProps): VNode {
  const Tag = href === undefined ? "div" : "a";
  return (
    <Tag class={`stat ${tone ?? ""}`} href={href}>
      <span class="muted">{label}</span>
      <strong>{value}</strong>
      <small>{children}</small>
    </Tag>
  );
}

export function Facts({ facts, code }: { facts: [string, ComponentChildren][]; code?: boolean }): VNode {
  return (
    <dl class={code ? "facts code" : "facts"}>
      {facts.map(([name, value], index) => (
        <div key={index}>
          <dt>{name}</dt>
          <dd>{value}</dd>
        </div>
      ))}
    </dl>
  );
}

export function Ago({ at }: { at: Timestamp | undefined }): VNode {
  if (at === undefined) return <span class="muted">never</span>;
  return <time title={utc(timestampMs(at))}>{ago(at, siteNow())}</time>;
}

const ICONS = {
  moon: "M20 14.5A8 8 0 0 1 9.5 4 8 8 0 1 0 20 14.5z",
  sun: "M16 12a4 4 0 1 1-8 0 4 4 0 0 1 8 0M12 2v2m0 16v2M2 12h2m16 0h2M5 5l1.5 1.5m11 11L19 19M5 19l1.5-1.5m11-11L19 5",
  vessel: "M3 14h18l-3 6H6zM7 14V9h8v5M10 9V5h3v4",
  central: "M3 21h18M6 21V8l6-4 6 4v13M10 21v-5h4v5M10 11h4",
  cloud: "M7 19a4.5 4.5 0 0 1-.5-9 6 6 0 0 1 11.5 1 4 4 0 0 1-.5 8z",
  logo: "M18.5 12a6.5 6.5 0 1 1-13 0 6.5 6.5 0 0 1 13 0M1.5 17.5c7 0 7-5.5 10.5-5.5s3.5-5.5 10.5-5.5",
};

export function Icon({ name }: { name: keyof typeof ICONS }): VNode {
  return (
    <svg class="icon" viewBox="0 0 24 24" aria-hidden="true">
      <path d={ICONS[name]} />
    </svg>
  );
}
