import type { PoolClient, QueryResult } from "pg";
import { InvalidError, PostackError } from "../errors.js";
import { ignore } from "../pool.js";
import { rows, type Queryable } from "../sql.js";
import { isTransient, sqlstate } from "../sqlstate.js";
import { Loan } from "./loan.js";
import type { WorkerOptions } from "./options.js";
import type { Finish, Release } from "./queues.js";

/**
 * Has an ORM begin a transaction on `connection`, and call `work` with it. The ORM commits if `work` returns, and rolls
 * back if it throws. The connection stays the worker's, so its `release` does nothing.
 */
export type Adapter<Tx> = (connection: PoolClient, work: (tx: Tx) => Promise<void>) => Promise<unknown>;

/** Who begins a transaction: an ORM, or the worker at this isolation level. */
export type Begin<Tx> = Adapter<Tx> | WorkerOptions["isolation"];

export type Ending =
  | { kind: "committed" }
  /** Rolled back, as the handler asked. */
  | { kind: "released"; release: Release }
  /** Rolled back, because the handler, the verdict or the commit failed. */
  | { kind: "failed"; error: unknown }
  /** The handler ended the transaction itself, so some of its writes may have committed. */
  | { kind: "escaped" }
  /** The connection broke. If that was during the commit and the commit went through, the receipt no longer holds. */
  | { kind: "lost"; error: unknown }
  /** The handler was not called, and no other would be. */
  | { kind: "misconfigured"; error: unknown };

interface Identity {
  xid: string;
  pid: string;
}

// The transaction's id shows at the finish that it is still the same one. The savepoint shows that after an error.
const MARK = "SELECT pg_current_xact_id()::text AS xid, pg_backend_pid()::text AS pid; SAVEPOINT postack_attempt";
const UNDO = "ROLLBACK TO SAVEPOINT postack_attempt";
const NO_TRANSACTION = "25P01";
const NO_SAVEPOINT = "3B001";

/** One call of a handler, from BEGIN to COMMIT or ROLLBACK. */
export class Transaction<Tx> {
  /** Whether the handler has returned, and the verdict is being stored. */
  isFinishing = false;
  readonly #client: PoolClient;
  readonly #loan: Loan;
  /** Set just before the handler is called. */
  #identity: Identity | undefined;
  #isAbandoned = false;

  constructor(client: PoolClient) {
    this.#client = client;
    this.#loan = new Loan(client);
  }

  /** Never throws. After "committed", "released" and "failed", the connection is fit for the pool. */
  async run(begin: Begin<Tx>, handle: (tx: Tx) => Promise<Finish | Release>): Promise<Ending> {
    let ending: Ending | undefined;
    try {
      if (typeof begin === "function") {
        await begin(this.#loan.connection, async (tx) => {
          await this.#mark("");
          ending = await this.#handle(() => handle(tx));
          this.#loan.allow(this.#isAbandoned ? "nothing" : "the end");
          if (ending.kind !== "committed") throw new PostackError("rolling back");
        });
      } else {
        await this.#mark(begin ? `BEGIN ISOLATION LEVEL ${begin}; ` : "BEGIN; ");
        ending = await this.#handle(() => handle(this.#loan.connection as Tx));
      }
      if (!ending) throw new InvalidError("the adapter must call work, and return a promise that waits for it");
      if (!this.#loan.wasEndedByOrm) await this.#send(ending.kind === "committed" ? "COMMIT" : "ROLLBACK");
      return ending;
    } catch (error) {
      this.#loan.allow("nothing");
      const isAlive = await this.#send("ROLLBACK").then(() => true, () => false);
      if (!isAlive) return ending?.kind === "escaped" ? ending : { kind: "lost", error };
      if (ending) return ending.kind === "committed" ? { kind: "failed", error } : ending;
      return sqlstate(error) !== undefined && isTransient(error) ? { kind: "lost", error } : { kind: "misconfigured", error };
    } finally {
      this.#loan.allow("nothing");
    }
  }

  /** Refuses the handler's further statements. The caller closes the connection. */
  abandon(): void {
    this.#isAbandoned = true;
    this.#loan.allow("nothing");
  }

  get wasEndedByHandler(): boolean {
    return this.#identity !== undefined && this.#loan.wasEndedByHandler;
  }

  /** A server that waits for a lock does not notice a closed connection, and keeps its own locks meanwhile. */
  async terminate(db: Queryable): Promise<void> {
    if (!this.#identity) return;
    // A login that has taken a group's role may end its sessions only as itself.
    const statement = `SELECT CASE WHEN set_config('role', 'none', true) = 'none' THEN pg_terminate_backend(pid) END
      FROM pg_stat_activity WHERE pid = $1 AND backend_xid = $2::xid8::xid`;
    await db.query(statement, [this.#identity.pid, this.#identity.xid]).catch(ignore);
  }

  async #mark(begin: string): Promise<void> {
    try {
      const results = (await this.#send(begin + MARK)) as QueryResult<Identity>[];
      this.#identity = results.at(-2)?.rows[0];
    } catch (cause) {
      if (sqlstate(cause) !== NO_TRANSACTION) throw cause;
      throw new InvalidError("the adapter must begin its transaction on the connection that it is given", { cause });
    }
  }

  /** Leaves the transaction open. "committed" means that it is ready to. */
  async #handle(handle: () => Promise<Finish | Release>): Promise<Ending> {
    try {
      const next = await handle().finally(() => this.#loan.allow("nothing"));
      if (next.kind !== "finish") return await this.#undo({ kind: "released", release: next });
      this.isFinishing = true;
      if (next.rollBack) await this.#send(UNDO);
      const statement = `SELECT ${next.call} WHERE pg_current_xact_id()::text = $${next.values.length + 1}::text`;
      const stored = await rows(this.#client, statement, [...next.values, this.#identity?.xid ?? null]);
      return stored.length > 0 ? { kind: "committed" } : { kind: "escaped" };
    } catch (error) {
      return await this.#undo({ kind: "failed", error: this.isFinishing ? explained(error) : error });
    }
  }

  async #undo(ending: Ending): Promise<Ending> {
    try {
      await this.#send(UNDO);
      return ending;
    } catch (error) {
      const code = sqlstate(error);
      return code === NO_TRANSACTION || code === NO_SAVEPOINT ? { kind: "escaped" } : { kind: "lost", error };
    }
  }

  async #send(statements: string): Promise<unknown> {
    return await this.#client.query(statements);
  }
}

function explained(cause: unknown): unknown {
  if (sqlstate(cause) !== "25P02") return cause;
  const advice = "let the error through, or return rejected(answer, { rollBack: true })";
  return new PostackError(`the handler went on after an SQL error had aborted its transaction: ${advice}`, { cause });
}
