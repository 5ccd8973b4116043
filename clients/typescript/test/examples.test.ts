import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { describe, it } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { bank, shop } from "./servers.js";
import { first } from "./support.js";

function run(example: string, ...args: string[]) {
  const program = fileURLToPath(new URL(`../examples/${example}.js`, import.meta.url));
  const env = { ...process.env, SHOP_URL: shop.url, BANK_URL: bank.url };
  return promisify(execFile)(process.execPath, [program, ...args], { env });
}

describe("the examples", () => {
  it("charge an account until it is short, and end by themselves", async (t) => {
    await shop.pool.query("CREATE TABLE orders (id uuid PRIMARY KEY, account text NOT NULL, amount bigint NOT NULL)");
    await bank.pool.query("CREATE TABLE accounts AS SELECT 'ada' AS name, 100::bigint AS balance");
    const banking = run("bank");
    t.after(() => banking.child.kill("SIGKILL"));

    assert.equal((await run("shop", "ada", "60")).stdout, 'OK {"charged":60}\n');
    assert.equal((await run("shop", "ada", "60")).stdout, 'REJECTED {"error":"insufficient funds"}\n');
    banking.child.kill("SIGTERM");
    assert.equal((await banking).stderr, "");
    assert.deepEqual(await first(bank.pool, "SELECT balance::int FROM accounts"), { balance: 40 });
  });
});
