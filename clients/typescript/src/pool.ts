import type { Pool } from "pg";

/** Goes by shape, since the application may have another copy of `pg`. */
export function isPool(db: unknown): db is Pool {
  return typeof db === "object" && db !== null && "totalCount" in db && "connect" in db;
}

/** A pool drops an idle connection that breaks, and then ends the process unless someone listens for the error. */
export function outlastIdleErrors(pool: Pool): void {
  if (!pool.listeners("error").includes(ignore)) pool.on("error", ignore);
}

export function ignore(): undefined {
  return undefined;
}
