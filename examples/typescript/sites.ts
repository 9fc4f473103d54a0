// Where the examples run. By default that is in memory. For the real sites that `npm start` runs, set
// CENTRAL=127.0.0.1:7400 and VESSEL to the address that it prints for its first vessel.
import { type Client, connect, grpc, MemoryMesh } from "fairlead";

const { CENTRAL, VESSEL } = process.env;
const memory = new MemoryMesh({ central: ["office"], "vessel:9000001": ["crew"] });

/** The adapter `crew`, on a vessel. */
export function connectCrew(): Client {
  return connect("crew", { transport: VESSEL ? grpc({ at: VESSEL }) : memory.at("vessel:9000001") });
}

/** The adapter `office`, at Central. */
export function connectOffice(): Client {
  return connect("office", { transport: CENTRAL ? grpc({ at: CENTRAL }) : memory.at("central") });
}
