import type { Pool, PoolClient } from "pg";
import { InvalidError } from "../errors.js";
import type { Message, Result } from "../messages.js";
import type { Outcome } from "../outcomes.js";
import type { Schema } from "../sql.js";
import { checkOptions, describe, milliseconds, text } from "../values.js";
import type { AttemptSettings } from "./attempt.js";
import { Dispatcher } from "./dispatcher.js";
import { ISOLATIONS, escaping, runSettings, type RunOptions, type WorkerOptions } from "./options.js";
import { postingQueue, resultQueue } from "./queues.js";
import type { Adapter } from "./transaction.js";

/** Its writes through `tx` commit exactly once, with the verdict. If it throws, they roll back and it is tried again. */
export type Handler<Payload = unknown, Tx = PoolClient> = (tx: Tx, posting: Message<Payload>) => Outcome | Promise<Outcome>;

/** Its writes through `tx` commit exactly once for each verdict. It may return `snooze(…)` or `giveUp(…)`. */
export type ResultHandler<Payload = unknown, Answer = unknown, Tx = PoolClient> = (
  tx: Tx,
  result: Result<Payload, Answer>,
) => unknown;

/** Handles postings and verdicts, each in a transaction of its own. `Postack.worker` makes one. */
export class Worker<Tx = PoolClient> {
  readonly #settings: AttemptSettings<Tx>;
  readonly #handlers = new Map<string, Handler<unknown, Tx>>();
  #fallback: Handler<unknown, Tx> | undefined;
  #resultHandler: ResultHandler<unknown, unknown, Tx> | undefined;
  #isRunning = false;

  constructor(pool: Pool, schema: Schema, options: WorkerOptions & { transaction?: Adapter<Tx> }) {
    checkOptions(options, ["handlerTimeoutMs", "isolation", "logger", "transaction"]);
    const { handlerTimeoutMs = 60_000, isolation, logger = console, transaction } = options;
    if (isolation !== undefined && !ISOLATIONS.includes(isolation)) {
      throw new InvalidError(`isolation must be one of: ${ISOLATIONS.join(", ")}`);
    }
    if (isolation && transaction) throw new InvalidError("the adapter begins the transaction, so set the isolation there");
    if (typeof logger.warn !== "function") throw new InvalidError("the logger needs the method warn(message)");
    const timeoutMs = milliseconds(handlerTimeoutMs, "handlerTimeoutMs", 1);
    this.#settings = { pool, schema, logger: escaping(logger), timeoutMs, begin: transaction ?? isolation };
  }

  /** Handles the postings of one type. `""` stands for postings without a type. */
  handle<Payload = unknown>(type: string, handler: Handler<Payload, Tx>): this {
    this.#admit(`the handler for ${JSON.stringify(text(type, "the type"))}`, handler, this.#handlers.has(type));
    this.#handlers.set(type, handler as Handler<unknown, Tx>);
    return this;
  }

  /** Handles the postings of every other type. Without a fallback, those are left to other workers. */
  fallback<Payload = unknown>(handler: Handler<Payload, Tx>): this {
    this.#admit("the fallback", handler, this.#fallback !== undefined);
    this.#fallback = handler as Handler<unknown, Tx>;
    return this;
  }

  /** Handles the verdicts on this participant's own postings, of all types. */
  onResult<Payload = unknown, Answer = unknown>(handler: ResultHandler<Payload, Answer, Tx>): this {
    this.#admit("the result handler", handler, this.#resultHandler !== undefined);
    this.#resultHandler = handler as ResultHandler<unknown, unknown, Tx>;
    return this;
  }

  /** Works until `signal` aborts, and then drains. It outlasts outages, and throws only if it is set up wrongly. */
  run(options: RunOptions = {}): Promise<void> {
    return this.#run(options, "signal");
  }

  /** For tests: works until nothing is due or running. It does not wait for a retry, a snooze or a database that is away. */
  runUntilIdle(options: RunOptions = {}): Promise<void> {
    return this.#run(options, "idle");
  }

  async #run(options: RunOptions, until: "signal" | "idle"): Promise<void> {
    const { pool, schema, logger } = this.#settings;
    const queues = [];
    if (this.#handlers.size > 0 || this.#fallback) queues.push(postingQueue(schema, this.#handlers, this.#fallback));
    if (this.#resultHandler) queues.push(resultQueue(schema, this.#resultHandler));
    if (queues.length === 0) throw new InvalidError("the worker has no handler: call handle, fallback or onResult first");
    if (this.#isRunning) throw new InvalidError("the worker is running already: raise its concurrency, or make another");

    const dispatcher = new Dispatcher(queues, this.#settings, runSettings(options, pool.options.max, logger));
    this.#isRunning = true;
    try {
      await dispatcher.run(until, options.signal);
    } finally {
      this.#isRunning = false;
    }
  }

  #admit(name: string, handler: unknown, isGiven: boolean): void {
    if (typeof handler !== "function") throw new InvalidError(`${name} must be a function, not ${describe(handler)}`);
    if (this.#isRunning) throw new InvalidError(`${name} comes too late: give every handler before run`);
    if (isGiven) this.#settings.logger.warn(`postack: ${name} is given twice, and the later one is used`);
  }
}
