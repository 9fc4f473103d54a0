import { resolve } from "node:path";
import { checkSite, MAX_SITE_ID_BYTES } from "./address.ts";
import { invalid, quote } from "./errors.ts";
import { parseBytes, parseCount, parseDuration } from "./units.ts";

/** One site flag. `maxBody` is `--max-body` on the command line and `FAIRLEAD_MAX_BODY` in the environment. */
export interface Setting<T> {
  /** The flag's placeholder in help; absent for a switch. */
  value?: string;
  help: string;
  /** The text that stands in when it is not given; absent if it must be given. */
  fallback?: string;
  /** It may be given several times, or in the environment with commas or spaces between. */
  repeats?: true;
  parse(texts: string[], flag: string): T;
}

type Parse<T> = (text: string, flag: string) => T;

function one<T>(value: string, fallback: string | undefined, parse: Parse<T>, help: string): Setting<T> {
  return { value, fallback, help, parse: (texts, flag) => parse(texts.at(-1) ?? "", flag) };
}

function many<T>(value: string, parse: Parse<T>, help: string): Setting<T[]> {
  const all = (texts: string[], flag: string): T[] => texts.filter(Boolean).map((text) => parse(text, flag));
  return { value, fallback: "", repeats: true, help, parse: all };
}

function toggle(help: string): Setting<boolean> {
  const read = choice("true", "false", "1", "0");
  return { fallback: "false", help, parse: ([text = ""], flag) => ["true", "1"].includes(read(text, flag)) };
}

function choice<const T extends string>(...allowed: T[]): Parse<T> {
  return (text, flag) => {
    const found = allowed.find((word) => word === text.toLowerCase());
    if (found === undefined) throw invalid(flag, `${quote(text)} is not one of ${allowed.join(", ")}`);
    return found;
  };
}

/** The URL is never echoed: it may hold a password. */
function url(example: string, ...protocols: string[]): Parse<string> {
  return (text, flag) => {
    if (URL.canParse(text) && protocols.includes(new URL(text).protocol) && new URL(text).hostname) return text;
    throw invalid(
      flag,
      `this is not a ${protocols.map((protocol) => `${protocol}//`).join(" or ")} URL; write it like ${example}`,
    );
  };
}

function within(parse: Parse<number>, least: string, most: string): Parse<number> {
  return (text, flag) => {
    const value = parse(text, flag);
    if (value >= parse(least, flag) && value <= parse(most, flag)) return value;
    throw invalid(flag, `${quote(text)} is out of range; give ${least} to ${most}`);
  };
}

const asIs: Parse<string> = (text) => text;
const size = (least: string, most: string): Parse<number> => within(parseBytes, least, most);
const duration = (least: string, most: string): Parse<number> => within(parseDuration, least, most);
const collector = url("http://127.0.0.1:4318", "http:", "https:");

/** Sizes are bytes and durations milliseconds. */
export const SETTINGS = {
  root: one("DIR", undefined, (text) => resolve(text), "the site's folder, which holds config/ and data/"),
  site: one("SITE", undefined, checkSite, "vessel:<imo>, central or cloud"),
  port: one(
    "PORT",
    "7400",
    (text, flag) => parseCount(text, flag, 1, 65531),
    "the Router's port; Registry +1, Feedback +2, Sync +3, Gateway +4",
  ),
  upstream: many(
    "URL",
    url("http://127.0.0.1:7403", "http:", "https:"),
    "the Sync address of the tier above; repeat it to fail over",
  ),
  tenant: one("ID", "", asIs, "this Central's id at the cloud"),
  rabbitmq: many(
    "URL",
    url("amqp://127.0.0.1:5672", "amqp:", "amqps:"),
    "keep inboxes in this RabbitMQ and serve AMQP adapters; repeat it for a cluster's nodes",
  ),
  cluster: toggle("be one of several machines of this Central or cloud, with every queue in RabbitMQ"),
  host: one("HOST", "127.0.0.1", asIs, "the address that the Router, Registry, Feedback and Gateway listen on"),
  syncHost: one("HOST", "", asIs, "the address that Sync listens on, if not --host"),
  allowHost: many("NAME", asIs, "a further host name under which browsers may reach the Gateway"),
  auth: toggle("ask for TLS and tokens on loopback too"),
  insecure: toggle("allow listening beyond loopback without TLS and authentication"),
  maxConnections: one("N", "256", parseCount, "the most connections from one address to one listener"),
  maxHandshakes: one("N", "128", parseCount, "the most unfinished TLS handshakes from one address to one listener"),
  maxStreams: one("N", "256", parseCount, "the most streams and waiting calls of one token on one listener"),
  maxBody: one("SIZE", "16MiB", size("1", "128MiB"), "the largest body"),
  maxHeaders: one("SIZE", "32KiB", size("1KiB", "56KiB"), "the most that a message carries beside its body"),
  maxTopic: one("SIZE", "255", size("1", "4KiB"), "the longest topic"),
  maxTtl: one("DURATION", "365d", duration("1s", "3650d"), "the longest TTL or delay"),
  maxFile: one("SIZE", "1MB", size("1kB", "16MB"), "the largest registration file"),
  maxDepth: one("N", "5000000", parseCount, "the most messages in one queue"),
  quota: one("SIZE", "8GiB", size("64KiB", "100000GiB"), "the most that the Router's store holds"),
  maxAttempts: one(
    "N",
    "5",
    (text, flag) => parseCount(text, flag, 1, 100),
    "tries before a message fails as REJECTED",
  ),
  retryBackoff: one(
    "DURATION",
    "1s",
    duration("1ms", "15m"),
    "the wait before a second try; it doubles with each one after",
  ),
  drainTimeout: one(
    "DURATION",
    "30s",
    duration("0", "365d"),
    "how long a removed inbox may drain before the rest fails as BAD_APP",
  ),
  idempotencyWindow: one("DURATION", "24h", duration("1s", "365d"), "how long an idempotency key is remembered"),
  ledgerRetention: one("DURATION", "30d", duration("1s", "3650d"), "how long the ledger keeps a failure"),
  ledgerQuota: one(
    "SIZE",
    "2GiB",
    size("64KiB", "100000GiB"),
    "the most that the ledger holds; the oldest failures go first",
  ),
  heartbeat: one(
    "DURATION",
    "10s",
    duration("100ms", "1h"),
    "the longest silence on a link; one silent for 2.5 times as long is dead",
  ),
  redial: one(
    "DURATION",
    "60s",
    duration("100ms", "1d"),
    "the longest wait between dials of a link that keeps failing",
  ),
  linger: one("DURATION", "250ms", duration("0", "1h"), "how long live traffic waits to share a frame"),
  rateCap: one("SIZE", "0", parseBytes, "bytes a second, each way, on the link to the tier above; 0 is no cap"),
  dailyBudget: one(
    "SIZE",
    "0",
    parseBytes,
    "bytes a day on the link to the tier above, past which only high priority travels; 0 is no budget",
  ),
  otlp: one(
    "URL",
    "",
    (text, flag) => text && collector(text, flag),
    "send OpenTelemetry traces to this OTLP/HTTP collector",
  ),
  logLevel: one(
    "LEVEL",
    "info",
    choice("debug", "info", "warn", "error", "silent"),
    "debug, info, warn, error or silent",
  ),
  logFormat: one("FORMAT", "auto", choice("auto", "json", "pretty"), "json, pretty, or auto: pretty on a terminal"),
} satisfies Record<string, Setting<unknown>>;

export type SettingName = keyof typeof SETTINGS;
export type Settings = { readonly [Name in SettingName]: ReturnType<(typeof SETTINGS)[Name]["parse"]> };
export type GivenSettings = { [Name in SettingName]?: string | string[] | boolean };

export function flagOf(name: string): string {
  return `--${name.replace(/[A-Z]/g, (letter) => `-${letter.toLowerCase()}`)}`;
}

export function variableOf(name: string): string {
  return `FAIRLEAD_${name.replace(/[A-Z]/g, "_$&").toUpperCase()}`;
}

/** Takes each setting from its flag, else its environment variable, else its default. */
export function readSettings(given: GivenSettings, env: NodeJS.ProcessEnv = {}): Settings {
  const entries = Object.entries(SETTINGS).map(([name, setting]: [string, Setting<unknown>]) => {
    const flagged = [given[name as SettingName] ?? []].flat().map(String);
    if (flagged.length > 0) return [name, setting.parse(flagged, flagOf(name))];
    const text = env[variableOf(name)];
    if (text) return [name, setting.parse(setting.repeats ? text.split(/[\s,]+/) : [text], variableOf(name))];
    if (setting.fallback === undefined) {
      throw invalid(flagOf(name), `missing; give ${setting.help}, here or as ${variableOf(name)}`);
    }
    return [name, setting.parse([setting.fallback], flagOf(name))];
  });
  return checkTogether(Object.fromEntries(entries) as Settings);
}

function checkTogether(settings: Settings): Settings {
  const { site, upstream, tenant, cluster, rabbitmq } = settings;
  if (site === "cloud" && upstream.length > 0)
    throw invalid("--upstream", "the cloud has no tier above it; leave this out");
  if (tenant !== "" && site !== "central") throw invalid("--tenant", "only a Central has a tenant id; leave this out");
  if (Buffer.byteLength(tenant) > MAX_SITE_ID_BYTES)
    throw invalid("--tenant", `an id is at most ${MAX_SITE_ID_BYTES} bytes`);
  if (site === "central" && upstream.length > 0 && tenant === "") {
    throw invalid("--tenant", "a Central with --upstream needs its id at the cloud");
  }
  if (cluster && rabbitmq.length === 0) throw invalid("--cluster", "a cluster needs --rabbitmq URL");
  if (cluster && site !== "central" && site !== "cloud")
    throw invalid("--cluster", "only Central or the cloud can be a cluster");
  return settings;
}

export const PORT_OFFSETS = { router: 0, registry: 1, feedback: 2, sync: 3, gateway: 4 } as const;
export type Listener = keyof typeof PORT_OFFSETS;

export function hostPort(host: string, port: number): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** The host and port that one of the site's listeners binds. */
export function bindingOf(settings: Settings, listener: Listener): { host: string; port: number } {
  return {
    host: (listener === "sync" && settings.syncHost) || settings.host,
    port: settings.port + PORT_OFFSETS[listener],
  };
}

/** Where the site's own processes reach one of its listeners. */
export function addressOf(settings: Settings, listener: Listener): string {
  const { host, port } = bindingOf(settings, listener);
  return hostPort(host === "0.0.0.0" ? "127.0.0.1" : host === "::" ? "::1" : host, port);
}
