import { mkdir, open, readdir, readFile, rename, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { SagaStore } from "fairlead";

/** A file for each key. A value is on disk, whole, when `set` resolves. */
export async function folderStore(folder: string): Promise<SagaStore> {
  await mkdir(folder, { recursive: true });
  const fileOf = (key: string): string => join(folder, `${encodeURIComponent(key)}.json`);
  return {
    get: (key) =>
      readFile(fileOf(key), "utf8").catch((error) => (error.code === "ENOENT" ? undefined : Promise.reject(error))),
    async set(key, value) {
      await writeFile(`${fileOf(key)}.draft`, value, { flush: true });
      await rename(`${fileOf(key)}.draft`, fileOf(key));
      await using entries = await open(folder);
      await entries.sync();
    },
    async keys() {
      const files = (await readdir(folder)).filter((name) => name.endsWith(".json"));
      return files.map((name) => decodeURIComponent(name.slice(0, -".json".length)));
    },
  };
}
