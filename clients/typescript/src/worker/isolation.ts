import type { Pool, PoolClient } from "pg";
import { ignore } from "../pool.js";
import { scalar, type Queryable } from "../sql.js";

/**
 * Runs a worker's own statements READ COMMITTED, since at a stricter level they conflict with the handlers. It sets
 * nothing on the session, which a transaction pooler would share with others.
 */
export function readCommitted(pool: Pool): Queryable {
  const defaults = new WeakMap<PoolClient, string | null>();
  return {
    async query(text, values) {
      const client = await pool.connect();
      client.on("error", ignore);
      let isFit = false;
      try {
        if (!defaults.has(client)) defaults.set(client, await scalar(client, "current_setting('default_transaction_isolation')", []));
        const isStricter = defaults.get(client) !== "read committed";
        if (isStricter) await client.query("BEGIN ISOLATION LEVEL READ COMMITTED");
        const result = await client.query(text, values);
        if (isStricter) await client.query("COMMIT");
        isFit = true;
        return result;
      } finally {
        client.off("error", ignore);
        // Closing rolls back, and the next connection is asked for its default anew.
        client.release(!isFit);
      }
    },
  };
}
