import { create } from "@bufbuild/protobuf";
import { RegistrationsSchema } from "../../gen/fairlead/v1/registry_pb.ts";
import { SiteStatusSchema } from "../../gen/fairlead/v1/status_pb.ts";
import { systemClock as clock } from "../../lib/clock.ts";
import { silentLog as log } from "../../lib/log.ts";
import { idOf } from "../../lib/message/parcel.ts";
import { Directory } from "../../lib/routing/directory.ts";
import { readSettings } from "../../lib/settings.ts";
import { openDatabase } from "../../lib/sqlite/database.ts";
import { Alarms } from "../../services/router/alarms.ts";
import { EmbeddedInboxes } from "../../services/router/inboxes/embedded-inboxes.ts";
import { Publisher } from "../../services/router/intake/publisher.ts";
import { Sorter } from "../../services/router/intake/sorter.ts";
import { MIGRATIONS } from "../../services/router/store/schema.ts";
import { Store } from "../../services/router/store/store.ts";
import { Totals } from "../../services/router/totals.ts";

/** A Router's store and backend in this process, with no listeners. `failures` holds what has failed, by id. */
export function openBackend(backendOf, given) {
  const settings = readSettings({ root: ".", site: "central", ...given });
  const failures = new Map();
  const ignore = () => {};
  const events = new Proxy({}, { get: () => ignore });
  const site = {
    settings,
    clock,
    log,
    random: Math.random,
    store: new Store(openDatabase(":memory:", MIGRATIONS), clock, 1, events),
    disk: { freeBytes: () => 2 ** 40, fileBytes: () => 0 },
    alarms: new Alarms(clock, log),
    totals: new Totals(),
    observer: { failed: (parcel, fault) => failures.set(idOf(parcel), fault) },
    directory: new Directory("central", "", create(RegistrationsSchema)),
  };
  const sorter = new Sorter(site, ignore);
  const publisher = new Publisher(site, sorter);
  const backend = backendOf({ site, sorter, publisher, embedded: new EmbeddedInboxes(site, sorter) });
  site.backend = backend;
  backend.start();
  backend.cluster?.report(() => create(SiteStatusSchema));
  return { backend, publisher, failures, stored: (queue) => site.store.depth(queue) };
}
