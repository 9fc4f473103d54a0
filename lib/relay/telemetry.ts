// Made-up traffic for the demo, tests and benchmarks: what a vessel's NMEA 2000 bus says, decoded to JSON.

/** How many messages a second the generated vessel sends, on average. */
export const TELEMETRY_PER_SECOND = 26;

const START_MS = Date.UTC(2025, 4, 12, 6);

/** `count` distinct JSON bodies of about 300 bytes. The same seed gives the same ones. */
export function telemetry(count: number, seed = 1): string[] {
  const stream = telemetryStream(seed);
  return Array.from({ length: count }, () => stream.next().value);
}

/** The same bodies, without end. */
export function* telemetryStream(seed = 1): Generator<string, never> {
  const random = seededRandom(seed);
  const instruments = instrumentsOf(random).map((instrument) => ({ ...instrument, dueMs: random() * 1000 }));
  for (let elapsedMs = 0; ; ) {
    const next = instruments.reduce((soonest, each) => (each.dueMs < soonest.dueMs ? each : soonest));
    elapsedMs = Math.max(elapsedMs + 1, Math.round(next.dueMs));
    next.dueMs += (1000 / next.perSecond) * (0.9 + random() / 5);
    const time = new Date(START_MS + elapsedMs).toISOString();
    yield JSON.stringify({ time, pgn: next.pgn, device: next.device, name: next.name, values: next.read() });
  }
}

type Random = () => number;

interface Instrument {
  pgn: number;
  device: string;
  name: string;
  perSecond: number;
  read(): object;
}

/** Park and Miller's generator: numbers in (0, 1). */
export function seededRandom(seed: number): Random {
  let state = ((Math.abs(Math.trunc(seed)) * 7919) % 2_147_483_646) + 1;
  return () => {
    state = (state * 48_271) % 2_147_483_647;
    return state / 2_147_483_647;
  };
}

function instrumentsOf(random: Random): Instrument[] {
  /** A reading that wanders by up to `step`, and is drawn back toward `usual`. */
  const gauge = (usual: number, step: number, decimals: number): (() => number) => {
    let value = usual;
    return () => {
      value += (random() - 0.5) * 2 * step + (usual - value) / 50;
      return Number(value.toFixed(decimals));
    };
  };
  /** A vessel under way in the North Sea, which moves on each time it is read. */
  const track = (): (() => object) => {
    let [latitude, longitude] = [56 + random() / 2, 3 + random()];
    const course = gauge(20 + random() * 320, 0.3, 1);
    const speed = gauge(6 + random() * 12, 0.05, 1);
    return () => {
      const [courseDegrees, speedKnots] = [course(), speed()];
      latitude += (Math.cos((courseDegrees * Math.PI) / 180) * speedKnots) / 216_000;
      longitude += (Math.sin((courseDegrees * Math.PI) / 180) * speedKnots) / 120_000;
      return {
        latitude: Number(latitude.toFixed(7)),
        longitude: Number(longitude.toFixed(7)),
        courseDegrees,
        speedKnots,
      };
    };
  };
  const instrument = (pgn: number, device: string, name: string, perSecond: number, values: object): Instrument => {
    const current = ([key, value]: [string, unknown]): unknown[] => [
      key,
      typeof value === "function" ? value() : value,
    ];
    return { pgn, device, name, perSecond, read: () => Object.fromEntries(Object.entries(values).map(current)) };
  };
  const traffic = Array.from({ length: 40 }, () => ({ mmsi: 970_000_000 + Math.floor(random() * 1e6), at: track() }));
  const neighbour = (): object => {
    const { mmsi, at } = traffic[Math.floor(random() ** 2 * traffic.length)] as (typeof traffic)[number];
    const radio = {
      channel: random() < 0.5 ? "A" : "B",
      radioState: Math.floor(random() * 2 ** 19),
      syncState: "UTC direct",
    };
    return { mmsi, ...at(), ...radio };
  };
  return [
    instrument(129_038, "ais-transponder", "AIS class A position report", 7, {
      target: neighbour,
      navigationStatus: "Under way using engine",
      positionAccuracy: "Better than 10 m",
      integrityMonitoring: "Not in use",
      specialManoeuvre: "Not available",
      repeatIndicator: "First transmission",
      transceiver: "Received over the VHF data link",
    }),
    instrument(129_029, "gnss-primary", "GNSS position", 2, {
      fix: track(),
      system: "GPS and Galileo",
      method: "Differential fix",
      satellites: gauge(14, 0.2, 0),
      horizontalDilution: gauge(0.8, 0.01, 1),
      antennaAltitudeMetres: gauge(31, 0.05, 2),
    }),
    instrument(127_250, "gyro-compass", "Vessel heading", 4, {
      headingDegrees: gauge(212, 0.1, 2),
      reference: "True",
      variationDegrees: 1.4,
      rateOfTurnDegreesPerMinute: gauge(0, 0.4, 2),
    }),
    instrument(127_489, "main-engine", "Engine parameters", 3, {
      revolutionsPerMinute: gauge(104, 0.2, 0),
      oilPressureKilopascals: gauge(420, 0.4, 0),
      coolantCelsius: gauge(82, 0.03, 1),
      fuelLitresPerHour: gauge(1150, 2, 1),
      loadPercent: gauge(71, 0.1, 0),
      warnings: [],
    }),
    instrument(128_259, "speed-log", "Speed through water", 3, {
      speedKnots: gauge(13.4, 0.02, 2),
      sensor: "Doppler log",
      direction: "Forward",
    }),
    instrument(130_306, "weather-mast", "Wind", 2, {
      speedMetresPerSecond: gauge(9, 0.3, 2),
      angleDegrees: gauge(48, 1.5, 1),
      reference: "Apparent, from the centre line",
    }),
    instrument(130_311, "weather-mast", "Environment", 2, {
      airCelsius: gauge(11.5, 0.02, 1),
      seaCelsius: gauge(9.2, 0.01, 1),
      humidityPercent: gauge(78, 0.1, 0),
      pressureHectopascals: gauge(1009, 0.02, 1),
    }),
    instrument(127_508, "emergency-battery", "Battery status", 2, {
      volts: gauge(27.2, 0.01, 2),
      amperes: gauge(3.1, 0.1, 1),
      caseCelsius: gauge(22, 0.02, 1),
    }),
    instrument(128_267, "echo-sounder", "Water depth", 1, { depthMetres: gauge(64, 0.2, 1), keelOffsetMetres: -0.4 }),
  ];
}
