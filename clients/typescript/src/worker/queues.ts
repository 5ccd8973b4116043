// All that differs between postings and results. The rest of the worker sees only jobs.
import { InvalidError } from "../errors.js";
import { POSTING_COLUMNS, VERDICT_COLUMNS, toPosting, toVerdict, type PostingRow, type VerdictRow } from "../messages.js";
import { isOutcome, verdictValues, type Outcome } from "../outcomes.js";
import { rows, type Queryable, type Schema, type Value } from "../sql.js";
import { inSpan } from "../tracing.js";
import { describe } from "../values.js";
import { msUntil } from "./lease.js";
import type { Handler, ResultHandler } from "./worker.js";

export interface Queue<Tx> {
  /** Where an instance announces work. */
  readonly channel: string;
  take(db: Queryable, most: number): Promise<Job<Tx>[]>;
}

/** A message that this worker has leased. */
export interface Job<Tx> {
  readonly kind: "posting" | "result";
  /** For logs. */
  readonly name: string;
  readonly receipt: string;
  readonly leaseMs: number;
  /** Calls the handler. */
  run(tx: Tx, signal: AbortSignal): Promise<Finish | Release>;
}

/** The call that commits with the handler's writes, or in their place. */
export interface Finish {
  readonly kind: "finish";
  readonly call: string;
  readonly values: Value[];
  readonly rollBack: boolean;
}

/** How a job is let go after a rollback. */
export type Release =
  | Extract<Outcome, { kind: "snooze" | "giveUp" }>
  | { readonly kind: "fail" | "unreadable" | "escaped"; readonly reason: string };

interface JobRow extends PostingRow {
  receipt: string;
  peer: string;
  attempt: string;
  replays: string;
  idempotency_key: string;
  lease_ms: string;
}

const JOB_COLUMNS = `${POSTING_COLUMNS}, receipt, attempt::text, replays::text, idempotency_key,
  (${msUntil("lease_ends_at")})::text AS lease_ms`;

export function postingQueue<Tx>(
  schema: Schema,
  handlers: ReadonlyMap<string, Handler<unknown, Tx>>,
  fallback: Handler<unknown, Tx> | undefined,
): Queue<Tx> {
  type Row = JobRow & { expires_ms: string | null };
  const types = fallback ? [] : [...handlers.keys()];
  const filter = fallback ? "" : `, ARRAY[${types.map((_, index) => `$${index + 2}::text`).join(", ")}]`;
  const statement = `SELECT producer AS peer, ${JOB_COLUMNS}, (extract(epoch FROM expires_at) * 1000)::text AS expires_ms
    FROM ${schema.qualify("take")}($1::bigint${filter})`;

  async function run(row: Row, tx: Tx, signal: AbortSignal): Promise<Finish | Release> {
    const expiresAt = row.expires_ms === null ? null : new Date(Number(row.expires_ms));
    const posting = toPosting(row, { ...delivery(row, signal), producer: row.peer, expiresAt });
    const handler = handlers.get(row.type ?? "") ?? fallback;
    const outcome: unknown = await inSpan("handle posting", posting, () => handler?.(tx, posting));
    if (!isOutcome(outcome)) {
      throw new InvalidError(`the handler returned ${describe(outcome)}: return ok(…), rejected(…) or defer()`);
    }
    switch (outcome.kind) {
      case "ok":
      case "rejected": {
        const call = `${schema.qualify("settle")}($1::text, $2::boolean, $3::bytea)`;
        return finish(call, [row.receipt, ...verdictValues(outcome)], outcome.rollBack);
      }
      case "defer":
        return finish(`${schema.qualify("defer")}($1::text, $2::timestamptz)`, [row.receipt, outcome.until]);
      default:
        return outcome;
    }
  }

  return {
    channel: "postack_work",
    take: async (db, most) => (await rows<Row>(db, statement, [String(most), ...types])).map((row) => toJob("posting", row, run)),
  };
}

export function resultQueue<Tx>(schema: Schema, handler: ResultHandler<unknown, unknown, Tx>): Queue<Tx> {
  type Row = JobRow & VerdictRow;
  const statement = `SELECT consumer AS peer, ${JOB_COLUMNS}, ${VERDICT_COLUMNS}
    FROM ${schema.qualify("take_results")}($1::bigint)`;

  async function run(row: Row, tx: Tx, signal: AbortSignal): Promise<Finish | Release> {
    const result = toPosting(row, { ...delivery(row, signal), consumer: row.peer, verdict: toVerdict(row) });
    const outcome = await inSpan("handle result", result, () => handler(tx, result));
    if (!isOutcome(outcome)) return finish(`${schema.qualify("finish_result")}($1::text)`, [row.receipt]);
    if (outcome.kind === "snooze" || outcome.kind === "giveUp") return outcome;
    throw new InvalidError(`the result handler returned ${outcome.kind}(…): return nothing, snooze(…) or giveUp(…)`);
  }

  return {
    channel: "postack_results",
    take: async (db, most) => (await rows<Row>(db, statement, [String(most)])).map((row) => toJob("result", row, run)),
  };
}

function toJob<Row extends JobRow, Tx>(
  kind: Job<Tx>["kind"],
  row: Row,
  run: (row: Row, tx: Tx, signal: AbortSignal) => Promise<Finish | Release>,
): Job<Tx> {
  return {
    kind,
    name: `${kind} ${JSON.stringify(row.id)} from ${row.peer}`,
    receipt: row.receipt,
    leaseMs: Number(row.lease_ms),
    run: (tx, signal) => run(row, tx, signal),
  };
}

function delivery(row: JobRow, signal: AbortSignal) {
  return { attempt: Number(row.attempt), replays: Number(row.replays), idempotencyKey: row.idempotency_key, signal };
}

function finish(call: string, values: Value[], rollBack = false): Finish {
  return { kind: "finish", call, values, rollBack };
}
