// Preloaded into a Router to break it in the way that kill -9 cannot show: it commits without an fsync.
import Sqlite from "better-sqlite3";

const { pragma } = Sqlite.prototype;
Sqlite.prototype.pragma = function (source, ...rest) {
  return pragma.call(this, source.replace(/^synchronous = FULL$/, "synchronous = NORMAL"), ...rest);
};
