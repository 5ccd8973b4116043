import assert from "node:assert/strict";
import { describe, it } from "node:test";
import { CompiledQuery, Kysely, PostgresDialect, sql, type Transaction } from "kysely";
import { IdConflictError, ok, rejected, type Adapter, type Queryable } from "postack";
import { bank, shop } from "./servers.js";
import { PATIENCE, effects, gate, inbox, post, recorder, start } from "./support.js";

interface Database {
  effects: { id: string };
}

// These two are as in the README.
const queryable = (trx: Kysely<Database>): Queryable => ({
  query: (text, values) => trx.executeQuery(CompiledQuery.raw(text, values)),
});

const transaction: Adapter<Transaction<Database>> = (connection, work) => {
  const pool = { connect: () => Promise.resolve(connection), end: () => Promise.resolve() };
  return new Kysely<Database>({ dialect: new PostgresDialect({ pool }) }).transaction().execute(work);
};

const write = (trx: Transaction<Database>, id: string) => trx.insertInto("effects").values({ id }).execute();

describe("Kysely", () => {
  it("posts in its own transaction, with typed errors", async () => {
    const db = new Kysely<Database>({ dialect: new PostgresDialect({ pool: shop.pool }) });
    const order = (id: string, ...payloads: unknown[]) =>
      db.transaction().execute(async (trx) => {
        await write(trx, id);
        for (const payload of payloads) await shop.postack.post(queryable(trx), "nobody", payload, { id, notBefore: new Date("2999-01-01") });
      });
    await order("kysely-kept", [1, 2]);
    await assert.rejects(order("kysely-undone", 1, 2), IdConflictError);

    const { rows } = await shop.owner.query("SELECT id, payload FROM postack.outbox WHERE id LIKE 'kysely-%'");
    assert.deepEqual(rows, [{ id: "kysely-kept", payload: Buffer.from("[1,2]") }]);
    assert.deepEqual([await effects("kysely-kept", shop), await effects("kysely-undone", shop)], [1, 0]);
  });

  it("handles in its own transaction, once through a conflict, a failure and a lost connection", async (t) => {
    const receipt = await post();
    const troubles = ["DO $$ BEGIN RAISE SQLSTATE '40001'; END $$", "SELECT 1/0", "SELECT pg_terminate_backend(pg_backend_pid())"];
    const leaked = gate<Transaction<Database>>();
    const worker = bank.postack.worker({ transaction, logger: recorder() }).handle(receipt.id, async (trx, { id, attempt }) => {
      leaked.open(trx);
      await write(trx, id);
      await sql.raw(troubles.shift() ?? "SELECT").execute(trx);
      return ok({ attempt, isTransaction: trx.isTransaction });
    });
    start(t, worker, { pollIntervalMs: 20 });
    assert.deepEqual((await receipt.wait(PATIENCE)).answer, { attempt: 2, isTransaction: true });
    await assert.rejects(write(await leaked.opened, receipt.id));
    assert.equal(await effects(receipt.id), 1);
  });

  it("can reject and roll back, and cannot commit early unnoticed", async (t) => {
    const [undone, early] = [await post(), await post()];
    const worker = bank.postack.worker({ transaction, logger: recorder() });
    worker.handle(undone.id, async (trx, { id }) => (await write(trx, id), rejected("no", { rollBack: true })));
    worker.handle(early.id, async (trx, { id }) => (await write(trx, id), await sql`COMMIT`.execute(trx), ok()));
    start(t, worker);
    assert.deepEqual([(await undone.wait(PATIENCE)).answer, await effects(undone.id)], ["no", 0]);
    assert.deepEqual([(await inbox(early.id, "DEAD_LETTER")).attempts, await effects(early.id)], [1, 1]);
  });

  it("stops the worker if the adapter begins on another connection", async () => {
    const { id } = await post();
    const db = new Kysely<Database>({ dialect: new PostgresDialect({ pool: bank.pool }) });
    const elsewhere: Adapter<Transaction<Database>> = (_, work) => db.transaction().execute(work);
    const worker = bank.postack.worker({ transaction: elsewhere }).handle(id, async (trx) => (await write(trx, id), ok()));
    await assert.rejects(worker.run(), /on the connection that it is given/);
    assert.deepEqual([(await inbox(id, "PENDING")).attempts, await effects(id)], [0, 0]);
  });
});
