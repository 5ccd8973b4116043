import assert from "node:assert/strict";
import { describe, it, type TestContext } from "node:test";
import type pg from "pg";
import { ok, rejected, snooze, type Handler, type WorkerOptions } from "postack";
import { bank } from "./servers.js";
import { PATIENCE, effects, first, gate, inbox, post, recorder, start, write } from "./support.js";

/** Posts, and starts a worker that writes one effect and then calls `rest`. */
async function handleOne(t: TestContext, rest: Handler, options: WorkerOptions = {}) {
  const receipt = await post();
  const worker = bank.postack.worker({ logger: recorder(), ...options });
  worker.handle(receipt.id, async (tx, posting) => (await write(tx, posting.id), rest(tx, posting)));
  start(t, worker, { pollIntervalMs: 20 });
  return receipt;
}

const raise = (code: string) => `DO $$ BEGIN RAISE SQLSTATE '${code}'; END $$`;
const swallow = (tx: pg.PoolClient, statement: string) => tx.query(statement).catch(() => undefined);

describe("a handler's transaction", () => {
  const failures: Record<string, [Handler, RegExp]> = {
    "returns nothing": [() => undefined as never, /returned undefined: return ok/],
    "returns a look-alike": [() => ({ kind: "ok" }) as never, /returned an object/],
    "swallows an SQL error": [async (tx) => (await swallow(tx, "SELECT 1/0"), ok()), /went on after an SQL error/],
    "answers with too much": [() => ok(Buffer.alloc(600_000)), /bytes/],
    "throws text that cannot be stored": [() => Promise.reject(new Error("a\0b\ud800")), /^a b\ufffd$/],
    "throws what looks like an outage": [(tx) => tx.query(raise("08006")) as never, /08006/],
    "idles past the server's limit": [
      async (tx) => (await tx.query("SET LOCAL idle_in_transaction_session_timeout = 50"), gate<never>().opened),
      /idle-in-transaction timeout/,
    ],
    "breaks a deferred constraint": [
      async (tx) => (await tx.query("CREATE TEMP TABLE t (n int UNIQUE INITIALLY DEFERRED); INSERT INTO t VALUES (1), (1)"), ok()),
      /duplicate key/,
    ],
  };
  for (const [name, [handler, cause]] of Object.entries(failures)) {
    it(`is undone, and costs an attempt, if the handler ${name}`, async (t) => {
      const { id } = await handleOne(t, handler);
      const row = await inbox(id, "DEAD_LETTER");
      assert.match(row.last_error, cause);
      assert.deepEqual([row.attempts, row.processing, await effects(id)], [2, "PENDING", 0]);
    });
  }

  const escapes: Record<string, Handler> = {
    "commits": async (tx) => (await tx.query("SELECT 1; COMMIT"), ok()),
    "commits and begins anew": async (tx, { id }) => (await tx.query("COMMIT; BEGIN"), await write(tx, id), ok()),
    "commits and snoozes": async (tx) => (await tx.query("COMMIT"), snooze(0)),
    "commits and meets a conflict": async (tx) => (await tx.query("COMMIT AND CHAIN"), await tx.query(raise("40001")), ok()),
    "commits and rejects": async (tx) => (await tx.query("COMMIT"), rejected(1, { rollBack: true })),
    "commits and loses its connection": async (tx) => {
      await tx.query("COMMIT");
      await tx.query("SELECT pg_terminate_backend(pg_backend_pid())");
      return ok();
    },
    "rolls back and writes again": async (tx, { id }) => (await tx.query("ROLLBACK"), await write(tx, id), ok()),
  };
  for (const [name, handler] of Object.entries(escapes)) {
    it(`is never repeated if the handler ${name}`, async (t) => {
      const { id } = await handleOne(t, handler);
      const row = await inbox(id, "DEAD_LETTER");
      assert.match(row.last_error, /ended its transaction itself/);
      assert.deepEqual([row.attempts, row.processing, await effects(id)], [1, "PENDING", 1]);
    });
  }

  it("commits with a rejection, unless that asks for a rollback", async (t) => {
    const kept = await handleOne(t, () => rejected("kept"));
    const undone = await handleOne(t, async (tx) => (await swallow(tx, raise("23505")), rejected("undone", { rollBack: true })));
    assert.deepEqual([(await kept.wait(PATIENCE)).ok, await effects(kept.id)], [false, 1]);
    assert.deepEqual([(await undone.wait(PATIENCE)).answer, await effects(undone.id)], ["undone", 0]);
  });

  it("may use savepoints", async (t) => {
    const receipt = await handleOne(t, async (tx) => {
      await swallow(tx, "SAVEPOINT mine; SELECT 1/0");
      await tx.query("ROLLBACK TO mine");
      return ok();
    });
    assert.deepEqual([(await receipt.wait(PATIENCE)).ok, await effects(receipt.id)], [true, 1]);
  });

  it("is repeated after a conflict at no cost, at the isolation level asked for", async (t) => {
    const conflicts = ["40001", "40P01", "40001"];
    const handler: Handler = async (tx, { attempt }) => {
      const code = conflicts.pop();
      if (code) await tx.query(raise(code));
      return ok([attempt, await first(tx, "SHOW transaction_isolation")]);
    };
    const receipt = await handleOne(t, handler, { isolation: "serializable" });
    assert.deepEqual((await receipt.wait(PATIENCE)).answer, [1, { transaction_isolation: "serializable" }]);
    assert.equal(await effects(receipt.id), 1);
  });

  it("costs an attempt after ten repeats", async (t) => {
    let calls = 0;
    const receipt = await handleOne(t, async (tx, { attempt }) => {
      if (attempt === 1) await tx.query(raise((calls++, "40001")));
      return ok(calls);
    });
    assert.equal((await receipt.wait(PATIENCE)).answer, 11);
  });

  it("refuses a statement that comes after the handler has returned", async (t) => {
    const leaked = gate<pg.PoolClient>();
    const receipt = await handleOne(t, (tx) => (leaked.open(tx), tx.release(), ok()));
    await receipt.wait(PATIENCE);
    const tx = await leaked.opened;
    await assert.rejects(write(tx, receipt.id), /transaction is over/);
    assert.match(String(await new Promise((resolve) => tx.query("COMMIT", resolve))), /transaction is over/);
    assert.equal(await effects(receipt.id), 1);
  });
});
