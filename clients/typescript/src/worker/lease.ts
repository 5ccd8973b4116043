import { LeaseLostError } from "../errors.js";
import { scalar, type Queryable, type Schema } from "../sql.js";

const SHORTEST_PAUSE_MS = 20;
const RETRY_MS = 500;

/** SQL for the time left until a lease's end. It goes by the database's clock, so the local one may be wrong. */
export function msUntil(leaseEnd: string): string {
  return `extract(epoch FROM ${leaseEnd} - clock_timestamp()) * 1000`;
}

export interface Renewal {
  db: Queryable;
  schema: Schema;
  receipt: string;
  leaseMs: number;
  /** Whether the job's transaction is about to commit. It then locks the row, which keeps others off and renewals waiting. */
  isFinishing(): boolean;
  onError(error: unknown): void;
}

/** Renews a lease whenever a third of it has passed. Returns the function that stops that. */
export function keepRenewing(renewal: Renewal): () => void {
  const call = msUntil(`${renewal.schema.qualify("renew")}($1::text)`);
  let isStopped = false;
  let timer: NodeJS.Timeout;

  function schedule(ms: number): void {
    if (!isStopped) timer = setTimeout(() => void renew(), Math.min(Math.max(ms, SHORTEST_PAUSE_MS), 3_600_000));
  }

  async function renew(): Promise<void> {
    try {
      schedule(renewal.isFinishing() ? 0 : Number(await scalar(renewal.db, call, [renewal.receipt])) / 3);
    } catch (error) {
      if (!isStopped && !renewal.isFinishing()) renewal.onError(error);
      if (!(error instanceof LeaseLostError)) schedule(Math.min(RETRY_MS, renewal.leaseMs / 3));
    }
  }

  schedule(renewal.leaseMs / 3);
  return () => {
    isStopped = true;
    clearTimeout(timer);
  };
}
