import type { Pool, PoolClient } from "pg";
import { LeaseLostError, PostackError, TimeoutError, messageOf } from "../errors.js";
import { UnreadablePayloadError } from "../messages.js";
import { ignore } from "../pool.js";
import type { Schema } from "../sql.js";
import { isConflict, sqlstate } from "../sqlstate.js";
import { backOffMs, pause, unlessAborted } from "../timing.js";
import type { Connections } from "./connections.js";
import { keepRenewing } from "./lease.js";
import type { Logger } from "./options.js";
import type { Job, Release } from "./queues.js";
import { release } from "./release.js";
import { Transaction, type Begin, type Ending } from "./transaction.js";

export interface AttemptSettings<Tx> {
  pool: Pool;
  schema: Schema;
  logger: Logger;
  timeoutMs: number;
  begin: Begin<Tx>;
}

const CONFLICT_RETRIES = 10;
const AT_ONCE: Release = { kind: "snooze", delayMs: 0 };
const SOON: Release = { kind: "snooze", delayMs: 1000 };
const ESCAPED: Release = {
  kind: "escaped",
  reason: "the handler ended its transaction itself, so its writes may have committed: check them before a redrive",
};

/** Sees one job through: keeps its lease, runs its transaction, and records how that ended. */
export class Attempt<Tx> {
  readonly #job: Job<Tx>;
  readonly #settings: AttemptSettings<Tx>;
  readonly #connections: Connections;
  readonly #cut = new AbortController();
  #releaseAfterCut = AT_ONCE;
  #transaction: Transaction<Tx> | undefined;
  #hasBegun = false;

  constructor(job: Job<Tx>, settings: AttemptSettings<Tx>, connections: Connections) {
    this.#job = job;
    this.#settings = settings;
    this.#connections = connections;
  }

  /** Throws only if the worker is set up wrongly. It tries to record the ending until `closing` aborts. */
  async run(closing: AbortSignal): Promise<void> {
    const { schema, logger } = this.#settings;
    const stopRenewing = keepRenewing({
      db: this.#connections.renewer,
      schema,
      receipt: this.#job.receipt,
      leaseMs: this.#job.leaseMs,
      isFinishing: () => this.#transaction?.isFinishing ?? false,
      onError: (error) => {
        if (error instanceof LeaseLostError) this.#cutOff(error, AT_ONCE);
        else this.#warn(`could not be renewed: ${messageOf(error)}`);
      },
    });
    const ending = await this.#transactWithRetries();
    stopRenewing();
    if (ending.kind === "committed") return;

    const how = this.#releaseFor(ending);
    const db = this.#connections.releaser;
    if (this.#cut.signal.aborted) await this.#transaction?.terminate(db);
    await release(this.#job, how, { db, schema, logger, closing });
    if (ending.kind === "misconfigured") throw ending.error;
  }

  /** Rolls back at no cost in attempts. Unless `force` is set, a handler that has begun is left to finish. */
  giveBack({ force }: { force: boolean }): void {
    if (force || !this.#hasBegun) this.#cutOff(new PostackError("the worker is stopping"), AT_ONCE);
  }

  async #transactWithRetries(): Promise<Ending> {
    for (let retries = 0; ; retries++) {
      const ending = await this.#transact();
      if (ending.kind !== "failed" || !isConflict(ending.error) || retries === CONFLICT_RETRIES) return ending;
      this.#transaction = undefined;
      await pause(backOffMs(retries, 5, 500), this.#cut.signal);
    }
  }

  async #transact(): Promise<Ending> {
    const { begin, timeoutMs } = this.#settings;
    const { signal } = this.#cut;
    let client: PoolClient | undefined;
    let isFit = false;
    const timer = setTimeout(() => {
      const error = new TimeoutError(`${client ? "the handler did not finish" : "no connection was free"} within ${timeoutMs} ms`);
      this.#cutOff(error, client ? { kind: "fail", reason: error.message } : SOON);
    }, timeoutMs);
    // Class 25 is a time limit that the server sets on transactions. The handler would meet it every time.
    const onBroken = (error: Error) =>
      this.#cutOff(error, sqlstate(error)?.startsWith("25") ? { kind: "fail", reason: error.message } : SOON);
    try {
      client = await this.#connect();
      client.on("error", onBroken);
      timer.refresh();
      const transaction = (this.#transaction = new Transaction<Tx>(client));
      const running = transaction.run(begin, async (tx) => {
        signal.throwIfAborted();
        this.#hasBegun = true;
        return await this.#job.run(tx, signal);
      });
      const ending = await unlessAborted(running, signal);
      isFit = ending.kind === "committed" || ending.kind === "released" || ending.kind === "failed";
      return ending;
    } catch (error) {
      return { kind: "lost", error };
    } finally {
      clearTimeout(timer);
      client?.off("error", onBroken);
      client?.release(!isFit);
    }
  }

  async #connect(): Promise<PoolClient> {
    this.#cut.signal.throwIfAborted();
    const connecting = this.#settings.pool.connect();
    try {
      return await unlessAborted(connecting, this.#cut.signal);
    } catch (error) {
      connecting.then((late) => late.release(), ignore);
      throw error;
    }
  }

  #cutOff(reason: Error, then: Release): void {
    if (this.#cut.signal.aborted) return;
    this.#releaseAfterCut = then;
    this.#transaction?.abandon();
    this.#cut.abort(reason);
  }

  #releaseFor(ending: Exclude<Ending, { kind: "committed" }>): Release {
    switch (ending.kind) {
      case "released":
        return ending.release;
      case "escaped":
        return ESCAPED;
      case "misconfigured":
        return AT_ONCE;
      case "lost":
        this.#warn(`${this.#hasBegun ? "was cut off" : "was not begun"}: ${messageOf(ending.error)}`);
        if (this.#transaction?.wasEndedByHandler) return ESCAPED;
        return this.#cut.signal.aborted ? this.#releaseAfterCut : SOON;
      case "failed": {
        const { error } = ending;
        this.#warn(`failed: ${(error instanceof Error ? error.stack : undefined) ?? messageOf(error)}`);
        return { kind: error instanceof UnreadablePayloadError ? "unreadable" : "fail", reason: messageOf(error) };
      }
    }
  }

  #warn(what: string): void {
    this.#settings.logger.warn(`postack: ${this.#job.name} ${what}`);
  }
}
