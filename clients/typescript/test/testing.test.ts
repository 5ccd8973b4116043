import assert from "node:assert/strict";
import { before, describe, it } from "node:test";
import { NotFoundError, Postack, VerdictConflictError, ok, rejected, snooze } from "postack";
import { TestOutbox } from "postack/testing";
import { migrate, shop } from "./servers.js";
import { PATIENCE, effects, first, recorder, start, until, write } from "./support.js";

describe("an application's test, with no instance and an odd name for the schema", () => {
  const schema = "My-Kiosk";
  const postack = new Postack(shop.pool, { schema });
  const outbox = new TestOutbox(shop.owner, { schema });
  const handling = (id: string) => first(shop.owner, `SELECT result_handler, last_error FROM "${schema}".outbox WHERE id = $1`, id);

  before(async () => {
    await migrate("kiosk", schema);
    await shop.owner.query(`SELECT "${schema}".grant_to('shop_app', 'poster', 'worker')`);
  });

  it("answers each step of a saga, and runs the worker until idle", async () => {
    const worker = postack.worker().onResult(async (tx, { id, type, payload, verdict }) => {
      await write(tx, "saga");
      if (type === "reserve" && verdict.ok) await postack.post(tx, "bank", [payload, verdict.answer], { id: `${id}/charge` });
    });
    await postack.post(shop.pool, "warehouse", "book", { id: "saga", type: "reserve" });
    await outbox.answer("saga", ok({ shelf: 3 }));
    await worker.runUntilIdle();

    const pending = (await outbox.pending()).map(({ consumer, id, payload }) => ({ consumer, id, payload }));
    assert.deepEqual(pending, [{ consumer: "bank", id: "saga/charge", payload: ["book", { shelf: 3 }] }]);
    await outbox.answer("saga/charge", rejected("no funds"));
    await worker.runUntilIdle();

    assert.equal((await postack.wait("saga/charge", PATIENCE)).answer, "no funds");
    assert.deepEqual(await outbox.pending(), []);
    assert.equal(await effects("saga", shop), 2);
    await assert.rejects(outbox.answer("saga", ok()), VerdictConflictError);
    await assert.rejects(outbox.answer("unknown", ok()), NotFoundError);
  });

  it("sees the writes of a result handler undone unless it finishes", async () => {
    const worker = postack.worker({ logger: recorder() }).onResult(async (tx, result) => {
      await write(tx, "unfinished");
      return result.payload === "snooze" ? snooze(3_600_000) : rejected();
    });
    for (const [id, payload] of Object.entries({ snoozed: "snooze", confused: "", binary: Buffer.of(255) })) {
      await postack.post(shop.pool, "bank", payload, { id });
      await outbox.answer(id, ok());
    }
    await worker.runUntilIdle({ concurrency: 1 });

    assert.equal(await effects("unfinished", shop), 0);
    assert.deepEqual(await handling("snoozed"), { result_handler: "PENDING", last_error: null });
    assert.match(String((await handling("confused"))?.last_error), /returned rejected\(…\): return nothing/);
    assert.equal((await handling("binary"))?.result_handler, "DEAD_LETTER");
  });

  it("has a running worker find by polling what nothing announced", async (t) => {
    const worker = postack.worker().onResult((tx, { id }) => write(tx, id));
    start(t, worker, { pollIntervalMs: 20 });
    for (const id of ["polled-1", "polled-2"]) {
      await postack.post(shop.pool, "bank", 1, { id });
      await outbox.answer(id, ok());
      assert.equal(await until("the result is handled", () => effects(id, shop)), 1);
    }
  });
});
