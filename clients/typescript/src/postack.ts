import type { PoolClient } from "pg";
import { IdConflictError, InvalidError, VerdictConflictError, type Why } from "./errors.js";
import type { Verdict } from "./messages.js";
import { verdictValues, type Decision } from "./outcomes.js";
import { isPool, outlastIdleErrors } from "./pool.js";
import { Schema, isQueryable, scalar, type Queryable } from "./sql.js";
import { traceMetadata } from "./tracing.js";
import { checkOptions, encode, identifier, isBytes, strings, text, time, type Id, type Time } from "./values.js";
import { askWhy, waitForVerdict, type WaitOptions } from "./wait.js";
import type { WorkerOptions } from "./worker/options.js";
import type { Adapter } from "./worker/transaction.js";
import { Worker } from "./worker/worker.js";

export interface PostackOptions {
  /** The participant's schema. `postack` by default. */
  schema?: string | undefined;
}

export interface PostOptions {
  /** Unique per producer. The same id again with the same content does nothing. A UUIDv7 by default. */
  id?: Id | undefined;
  /** A name for the consumer to route on. */
  type?: string | undefined;
  /** Postings with one key are handled one at a time, in the order posted. */
  key?: Id | undefined;
  metadata?: Readonly<Record<string, string>> | undefined;
  /** The posting is not published earlier. */
  notBefore?: Time | undefined;
  /** No attempt begins later. */
  expiresAt?: Time | undefined;
}

type Recalled = "CANCELLED" | "ASKED" | "SETTLED";

export interface Receipt {
  readonly id: string;
  /** Waits for the verdict. Commit the posting's transaction first. */
  wait<Answer = unknown>(options?: WaitOptions): Promise<Verdict<Answer>>;
}

/** One participant's outbox and inbox. A method that takes `tx` acts in that transaction, and commits with it. */
export class Postack {
  readonly #db: Queryable;
  readonly #schema: Schema;

  /** `pool` is for `wait`, `why` and workers. It stays the caller's to end. Without workers, a `pg.Client` will do. */
  constructor(pool: Queryable, options: PostackOptions = {}) {
    checkOptions(options, ["schema"]);
    if (!isQueryable(pool)) {
      throw new InvalidError("Postack takes a pool: new Postack(new pg.Pool({ connectionString }))");
    }
    this.#db = pool;
    this.#schema = new Schema(options.schema);
    if (isPool(pool)) outlastIdleErrors(pool);
  }

  /** Records a posting for `consumer`. Bytes go as they are, and any other payload as JSON. */
  async post(tx: Queryable, consumer: string, payload: unknown, options: PostOptions = {}): Promise<Receipt> {
    checkOptions(options, ["id", "type", "key", "metadata", "notBefore", "expiresAt"]);
    const values = [
      text(consumer, "the consumer"),
      encode(payload, "payload"),
      optional(identifier, options.id, "id"),
      optional(text, options.type, "type"),
      optional(identifier, options.key, "key"),
      optional(time, options.notBefore, "notBefore"),
      optional(time, options.expiresAt, "expiresAt"),
    ];
    const given = optional(strings, options.metadata, "metadata");
    const metadata = {
      ...(isBytes(payload) ? {} : { "content-type": "application/json" }),
      ...(given?.traceparent === undefined ? await traceMetadata() : {}),
      ...given,
    };
    const call = `${this.#schema.qualify("post")}($1::text, $2::bytea, id => $3::text, type => $4::text, key => $5::text,
      not_before => $6::timestamptz, expires_at => $7::timestamptz, metadata => nullif($8::text::jsonb, '{}'))`;
    const id = String(await scalar(tx, call, [...values, JSON.stringify(metadata)], { "23505": IdConflictError }));
    return { id, wait: (waitOptions) => this.wait(id, waitOptions) };
  }

  /** Waits for a posting's verdict, through the pool. A rejection is a verdict, not an error. */
  async wait<Answer = unknown>(posting: Id | Receipt, options: WaitOptions = {}): Promise<Verdict<Answer>> {
    return (await waitForVerdict(this.#db, this.#schema, idOf(posting), options)) as Verdict<Answer>;
  }

  /** What holds a posting up, or null if it is finished or unknown. It asks through the pool, for at most 30 s. */
  async why(posting: Id | Receipt): Promise<Why | null> {
    return await askWhy(this.#db, this.#schema, idOf(posting), 30_000);
  }

  /** Withdraws a posting that has not left the outbox. True if it is cancelled, now or before; false if it is too late. */
  async cancel(tx: Queryable, posting: Id | Receipt): Promise<boolean> {
    return (await scalar(tx, `${this.#schema.qualify("cancel")}($1::text)`, [idOf(posting)])) === "true";
  }

  /** Asks for a posting back. After `ASKED`, the verdict tells what the consumer decided. */
  async recall(tx: Queryable, posting: Id | Receipt): Promise<Recalled> {
    return (await scalar(tx, `${this.#schema.qualify("recall")}($1::text)`, [idOf(posting)])) as Recalled;
  }

  /** Gives a deferred posting its verdict: `ok(…)` or `rejected(…)`. */
  async answer(tx: Queryable, producer: string, id: Id, verdict: Decision): Promise<void> {
    const values = [text(producer, "the producer"), identifier(id, "id"), ...verdictValues(verdict)];
    if (verdict.rollBack) throw new InvalidError("rollBack is for handlers: answer cannot undo the caller's writes");
    const call = `${this.#schema.qualify("answer")}($1::text, $2::text, $3::boolean, $4::bytea)`;
    await scalar(tx, call, values, { "23505": VerdictConflictError });
  }

  /** Makes a worker whose handlers get an ORM's transaction. */
  worker<Tx>(options: WorkerOptions & { transaction: Adapter<Tx> }): Worker<Tx>;
  /** Makes a worker whose handlers get a `PoolClient` in a transaction. */
  worker(options?: WorkerOptions): Worker;
  worker<Tx = PoolClient>(options: WorkerOptions & { transaction?: Adapter<Tx> } = {}): Worker<Tx> {
    if (!isPool(this.#db)) throw new InvalidError("a worker needs several connections: give Postack a pg.Pool");
    return new Worker(this.#db, this.#schema, options);
  }
}

function optional<T>(convert: (value: unknown, name: string) => T, value: unknown, name: string): T | null {
  return value === undefined ? null : convert(value, name);
}

function idOf(posting: unknown): string {
  return identifier(typeof posting === "object" && posting !== null && "wait" in posting ? (posting as Receipt).id : posting, "id");
}
