type MaybePromise<T> = T | Promise<T>;

/** Text by key, kept by the user: a table, a folder, or for tests a `Map`. `set` must be durable when it resolves. */
export interface Store {
  get(key: string): MaybePromise<string | undefined | null>;
  set(key: string, value: string): unknown;
}
