import { VerdictConflictError } from "./errors.js";
import { POSTING_COLUMNS, toPosting, type Posting, type PostingRow } from "./messages.js";
import { verdictValues, type Decision } from "./outcomes.js";
import type { PostackOptions } from "./postack.js";
import { Schema, rows, scalar, type Queryable } from "./sql.js";
import { checkOptions, identifier, type Id } from "./values.js";

export interface PendingPosting<Payload = unknown> extends Posting<Payload> {
  readonly consumer: string;
}

/** Lets an application's test stand in for the consumers, with no broker and no instance. */
export class TestOutbox {
  readonly #db: Queryable;
  readonly #schema: Schema;

  /** `db` must connect as the schema's owner. */
  constructor(db: Queryable, options: PostackOptions = {}) {
    checkOptions(options, ["schema"]);
    this.#db = db;
    this.#schema = new Schema(options.schema);
  }

  /** The postings that have no verdict, oldest first. */
  async pending<Payload = unknown>(): Promise<PendingPosting<Payload>[]> {
    const statement = `SELECT consumer, ${POSTING_COLUMNS} FROM ${this.#schema.qualify("outbox")}
      WHERE processing = 'PENDING' ORDER BY inception_datum, id`;
    const found = await rows<PostingRow & { consumer: string }>(this.#db, statement, []);
    return found.map((row) => toPosting(row, { consumer: row.consumer }) as PendingPosting<Payload>);
  }

  /** Gives a posting its verdict, `ok(…)` or `rejected(…)`. Then `wait` returns, and the result handler is due. */
  async answer(id: Id, verdict: Decision): Promise<void> {
    const call = `${this.#schema.qualify("answer_in_test")}($1::text, $2::boolean, $3::bytea)`;
    await scalar(this.#db, call, [identifier(id, "id"), ...verdictValues(verdict)], { "55000": VerdictConflictError });
  }
}
