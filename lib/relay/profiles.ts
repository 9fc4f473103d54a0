/** What a simulated link is like. */
export interface LinkProfile {
  roundTripMs: number;
  /** Each way; infinite for no limit. */
  bitsPerSecond: number;
}

export const PROFILES = {
  lan: { roundTripMs: 0, bitsPerSecond: Number.POSITIVE_INFINITY },
  leo: { roundTripMs: 50, bitsPerSecond: 20_000_000 },
  vsat: { roundTripMs: 600, bitsPerSecond: 512_000 },
  iridium: { roundTripMs: 1500, bitsPerSecond: 22_000 },
} as const satisfies Record<string, LinkProfile>;

export type ProfileName = keyof typeof PROFILES;
