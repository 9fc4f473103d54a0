import type { Migrations } from "../../../lib/sqlite/database.ts";

/** An entry's key is its lane's id above its position, so that a lane lies together on disk, in order. */
export const POSITION_BITS = 44;
export const LAST_POSITION = 2 ** POSITION_BITS - 1;
/** An entry's key in SQL, from a lane and a position. Keys pass 2^53, so JavaScript never holds one. */
export const KEY = `((? << ${POSITION_BITS}) | ?)`;

/** The formats of `router.db`. Add to the list; never change what is in it. */
export const MIGRATIONS: Migrations = [
  `CREATE TABLE lanes (id INTEGER PRIMARY KEY, value BLOB NOT NULL);
   CREATE TABLE facts (name TEXT NOT NULL UNIQUE, value BLOB NOT NULL);
   CREATE TABLE entries (key INTEGER PRIMARY KEY, wake INTEGER, replaces INTEGER, record BLOB NOT NULL);
   CREATE INDEX entries_wake ON entries (wake) WHERE wake IS NOT NULL;
   CREATE INDEX entries_replaces ON entries (replaces) WHERE replaces IS NOT NULL;
   CREATE TABLE blobs (id INTEGER PRIMARY KEY AUTOINCREMENT, holders INTEGER NOT NULL);
   CREATE TABLE chunks (key INTEGER PRIMARY KEY, data BLOB NOT NULL);
   CREATE TABLE receipts (id INTEGER PRIMARY KEY, hash BLOB NOT NULL UNIQUE, at INTEGER NOT NULL, value BLOB NOT NULL);
   CREATE TABLE airtime (
     day TEXT NOT NULL, link TEXT NOT NULL, adapter TEXT NOT NULL,
     messages INTEGER NOT NULL, wire INTEGER NOT NULL, raw INTEGER NOT NULL,
     UNIQUE (day, link, adapter))`,
];
