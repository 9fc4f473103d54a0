// Preloaded into a site's processes by faults.ts. It follows the file that FAULTS_FILE names, while they run.
import dns from "node:dns";
import { readFileSync } from "node:fs";

let faults = {};
let readAtMs = Number.NEGATIVE_INFINITY;

function current() {
  if (performance.now() - readAtMs > 10) {
    faults = JSON.parse(readFileSync(process.env.FAULTS_FILE, "utf8"));
    readAtMs = performance.now();
  }
  return faults;
}

const TrueDate = Date;
const now = () => TrueDate.now() + (current().clockShiftMs ?? 0);
globalThis.Date = new Proxy(TrueDate, {
  construct: (target, args, made) => Reflect.construct(target, args.length > 0 ? args : [now()], made),
  get: (target, key) => (key === "now" ? now : target[key]),
});

// No name under .test ever reaches a resolver.
const trueLookup = dns.lookup;
dns.lookup = (name, options, answer = options) => {
  if (!name.endsWith(".test")) return trueLookup(name, options === answer ? {} : options, answer);
  const found = options.all ? [[{ address: "127.0.0.1", family: 4 }]] : ["127.0.0.1", 4];
  const failure = Object.assign(new Error(`getaddrinfo EAI_AGAIN ${name}`), { code: "EAI_AGAIN" });
  setImmediate(() => (current().lookupFails ? answer(failure) : answer(null, ...found)));
};
