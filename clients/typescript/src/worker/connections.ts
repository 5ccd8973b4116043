import pg from "pg";
import { ignore, outlastIdleErrors } from "../pool.js";
import type { Queryable } from "../sql.js";
import { readCommitted } from "./isolation.js";

const SERVER_TIMEOUT_MS = 10_000;

/**
 * The worker's own connections, with the settings of the application's pool. Handlers cannot use them up, and each has
 * one job, so that nothing holds up a renewal. Each opens when it is needed, and again after it broke.
 */
export class Connections {
  /** Listens and takes. */
  readonly taker: Queryable;
  readonly renewer: Queryable;
  /** Records failures, and gives jobs back. */
  readonly releaser: Queryable;
  readonly #pools: pg.Pool[] = [];
  readonly #open = new Set<pg.Client>();

  /** `wake` hears of work on one of the `channels`, and of any time in which a notification may have been missed. */
  constructor(like: pg.Pool, schemaName: string, channels: string[], wake: (channel: string) => void) {
    this.renewer = readCommitted(this.#single(like, 30_000));
    this.releaser = readCommitted(this.#single(like, 30_000));

    const taker = this.#single(like, 0);
    const taking = readCommitted(taker);
    let isListening = false;
    taker.on("connect", (client) => {
      client.on("notification", ({ channel, payload }) => {
        if (payload === schemaName) wake(channel);
      });
    });
    taker.on("remove", () => {
      isListening = false;
      channels.forEach(wake);
    });
    this.taker = {
      async query(text, values) {
        if (!isListening) await taker.query(channels.map((channel) => `LISTEN ${channel}`).join("; "));
        isListening = true;
        return taking.query(text, values);
      },
    };
  }

  /** Also cuts off the statements that are under way. */
  async close(): Promise<void> {
    const ended = this.#pools.map((pool) => pool.end());
    for (const client of this.#open) client.end().catch(ignore);
    await Promise.all(ended);
  }

  #single(like: pg.Pool, idleTimeoutMillis: number): pg.Pool {
    const pool = new pg.Pool({
      ...like.options,
      // The pool hides its password from a spread.
      ...("password" in like.options ? { password: like.options.password } : {}),
      min: 0,
      max: 1,
      idleTimeoutMillis,
      keepAlive: true,
      connectionTimeoutMillis: SERVER_TIMEOUT_MS,
      query_timeout: SERVER_TIMEOUT_MS,
    });
    // These may set a role or a path that the calls depend on.
    for (const listener of like.listeners("connect")) pool.on("connect", listener as (client: pg.PoolClient) => void);
    pool.on("connect", (client) => this.#open.add(client));
    pool.on("remove", (client) => this.#open.delete(client));
    outlastIdleErrors(pool);
    this.#pools.push(pool);
    return pool;
  }
}
