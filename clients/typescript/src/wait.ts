import { TimeoutError, messageOf, printable, type Why } from "./errors.js";
import { VERDICT_COLUMNS, toVerdict, type Verdict, type VerdictRow } from "./messages.js";
import { isPool } from "./pool.js";
import { rows, type Queryable, type Schema } from "./sql.js";
import { isTransient } from "./sqlstate.js";
import { backOffMs, onAbort, pause, unlessAborted } from "./timing.js";
import { checkOptions, milliseconds } from "./values.js";

export interface WaitOptions {
  /** When to throw a `TimeoutError`. The posting goes on all the same. 30,000 by default; `Infinity` for never. */
  timeoutMs?: number | undefined;
  /** Ends the wait, which throws the signal's reason. */
  signal?: AbortSignal | undefined;
}

/** However short the time-out, the first look gets this long, so that a verdict that is there already is found. */
const FIRST_LOOK_MS = 1000;
/** How long a wait spends on asking why, once its time is up. */
const EXPLAINING_MS = 1000;
const NO_ANSWER = "the database has not answered, or the pool has no free connection";
const PENDING = "it is still pending";

export async function waitForVerdict(db: Queryable, schema: Schema, id: string, options: WaitOptions): Promise<Verdict> {
  checkOptions(options, ["timeoutMs", "signal"]);
  const { timeoutMs = 30_000, signal } = options;
  const statement = `SELECT ${VERDICT_COLUMNS} FROM ${schema.qualify("verdict")}($1::text)`;
  const deadline = performance.now() + (timeoutMs === Infinity ? Infinity : milliseconds(timeoutMs, "timeoutMs"));

  let state = NO_ANSWER;
  let cause: unknown;
  const stop = new AbortController();
  const timer = timeoutMs === Infinity ? undefined : setTimeout(() => stop.abort(), Math.max(timeoutMs, FIRST_LOOK_MS));
  const forget = onAbort(signal, () => stop.abort());
  try {
    for (let looks = 0; !stop.signal.aborted; looks++) {
      try {
        const [row] = await unlessAborted(rows<VerdictRow>(db, statement, [id]), stop.signal);
        if (row && row.processing !== "PENDING") return toVerdict(row);
        state = row ? PENDING : "the outbox has no such posting: did its transaction commit?";
        cause = undefined;
      } catch (error) {
        if (error === stop.signal.reason) break;
        // Only a pool that is still open can come back with another connection.
        if (!isTransient(error) || !isPool(db) || db.ending) throw error;
        state = `the database is away (${messageOf(error)})`;
        cause = error;
      }
      const leftMs = deadline - performance.now();
      if (leftMs <= 0) break;
      await pause(Math.min(backOffMs(looks, 5, 250), leftMs), stop.signal);
    }
  } finally {
    clearTimeout(timer);
    forget();
  }

  signal?.throwIfAborted();
  const why = state === PENDING ? await askWhy(db, schema, id, EXPLAINING_MS, signal).catch(() => null) : null;
  const told = why ? `. ${why.sentence} ${why.remedy}` : `: ${state}`;
  throw new TimeoutError(`no verdict on ${JSON.stringify(id)} within ${timeoutMs} ms${told}`, { cause, why });
}

export async function askWhy(db: Queryable, schema: Schema, id: string, limitMs: number, signal?: AbortSignal): Promise<Why | null> {
  const statement = `SELECT code, sentence, remedy FROM ${schema.qualify("why")}($1::text)`;
  const stop = new AbortController();
  const timer = setTimeout(() => stop.abort(new TimeoutError(`cannot tell why within ${limitMs} ms: ${NO_ANSWER}`)), limitMs);
  const forget = onAbort(signal, () => stop.abort());
  try {
    const [row] = await unlessAborted(rows<Why>(db, statement, [id]), stop.signal);
    return row ? { code: row.code, sentence: printable(row.sentence), remedy: printable(row.remedy) } : null;
  } finally {
    clearTimeout(timer);
    forget();
  }
}
