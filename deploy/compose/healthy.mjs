// A container's health check: exits 0 if the site's Gateway says that the site is ready.
import { existsSync, readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { join } from "node:path";

const { FAIRLEAD_ROOT = "/site", FAIRLEAD_PORT = "7400" } = process.env;
const caFile = join(FAIRLEAD_ROOT, "tls", "ca.crt");
const target = { host: "127.0.0.1", port: Number(FAIRLEAD_PORT) + 4, path: "/readyz", timeout: 4000 };

function isReady(client, options) {
  return new Promise((resolve) => {
    const request = client.get({ ...target, ...options }, (response) => resolve(response.statusCode === 200));
    request.on("timeout", () => request.destroy()).on("error", () => resolve(false));
  });
}

// A site with certificates still speaks plain HTTP if it listens on loopback alone.
const ready = (existsSync(caFile) && (await isReady(https, { ca: readFileSync(caFile) }))) || (await isReady(http));
process.exit(ready ? 0 : 1);
