// A bank that charges accounts until it is interrupted. Run `postack consumer --handler pull` beside it.
//
//   CREATE TABLE accounts (name text PRIMARY KEY, balance bigint NOT NULL);
import pg from "pg";
import { Postack, ok, rejected } from "postack";

interface Charge {
  account: string;
  amount: number;
}

async function debit(tx: pg.PoolClient, { account, amount }: Charge): Promise<boolean> {
  const statement = "UPDATE accounts SET balance = balance - $2 WHERE name = $1 AND $2 BETWEEN 0 AND balance";
  return (await tx.query(statement, [account, amount])).rowCount === 1;
}

const stop = new AbortController();
const { signal } = stop;
for (const name of ["SIGINT", "SIGTERM"]) process.once(name, () => stop.abort());

const pool = new pg.Pool({ connectionString: process.env.BANK_URL });
const worker = new Postack(pool).worker();

worker.handle<Charge>("charge", async (tx, { payload }) =>
  (await debit(tx, payload)) ? ok({ charged: payload.amount }) : rejected({ error: "insufficient funds" }));
await worker.run({ concurrency: 8, signal });

await pool.end();
