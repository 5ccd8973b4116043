// A shop that takes one order, has the bank charge it, and prints the verdict. Run `postack producer` beside it.
//
//   CREATE TABLE orders (id uuid PRIMARY KEY, account text NOT NULL, amount bigint NOT NULL);
//   node shop.js ACCOUNT AMOUNT
import { randomUUID } from "node:crypto";
import pg from "pg";
import { Postack } from "postack";

const [account = "ada", amount = "12"] = process.argv.slice(2);
const order = { id: randomUUID(), account, amount: Number(amount) };

const pool = new pg.Pool({ connectionString: process.env.SHOP_URL });
const postack = new Postack(pool);

// The order and its posting commit together, or not at all.
const tx = await pool.connect();
await tx.query("BEGIN");
await tx.query("INSERT INTO orders VALUES ($1, $2, $3)", [order.id, order.account, order.amount]);
const receipt = await postack.post(tx, "bank", order, { id: order.id, type: "charge" });
await tx.query("COMMIT");
tx.release();

const verdict = await receipt.wait({ timeoutMs: 30_000 });
console.log(verdict.ok ? "OK" : "REJECTED", JSON.stringify(verdict.answer));

await pool.end();
