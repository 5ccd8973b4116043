import assert from "node:assert/strict";
import { describe, it } from "node:test";
import pg from "pg";
import * as client from "postack";
import { Postack, ok, type PostOptions } from "postack";
import { bank, newPool, shop } from "./servers.js";
import { PATIENCE, first, gate, post, until } from "./support.js";

const { postack, pool, owner } = shop;
const LATER = { notBefore: "2999-01-01T01:00:00+01:00" };

describe("posting", () => {
  it("stores each field as it was given", async () => {
    const expiresAt = new Date("2999-06-01T00:00:00.123Z");
    const metadata = { "it's": '"; --' };
    await postack.post(pool, "bank", [1, 2], { id: 2n ** 64n, key: 7, type: "$1'", metadata, expiresAt, ...LATER });
    const statement = "SELECT payload, key, type, metadata, not_before, expires_at FROM postack.outbox WHERE id = $1";
    assert.deepEqual(await first(owner, statement, "18446744073709551616"), {
      payload: Buffer.from("[1,2]"),
      key: "7",
      type: "$1'",
      metadata: { ...metadata, "content-type": "application/json" },
      not_before: new Date("2999-01-01T00:00:00Z"),
      expires_at: expiresAt,
    });
  });

  it("sends bytes as they are, with no content type", async () => {
    const { id } = await post(Uint8Array.of(0, 255), LATER);
    const row = await first(owner, "SELECT payload, metadata FROM postack.outbox WHERE id = $1", id);
    assert.deepEqual(row, { payload: Buffer.of(0, 255), metadata: {} });
  });

  it("commits or rolls back with a Client's transaction, which a refused value leaves usable", async (t) => {
    const tx = new pg.Client(shop.url);
    await tx.connect();
    t.after(() => tx.end());
    const bad = [{ id: 1.5 }, { id: 2 ** 53 }, { key: "\0" }, { type: "\udc00" }, { metadata: { n: 1 } }, { not_before: "" }];
    await tx.query("BEGIN");
    for (const options of bad) await assert.rejects(postack.post(tx, "bank", 1, options as PostOptions), client.InvalidError);
    const kept = await postack.post(tx, "bank", 1, LATER);
    await tx.query("COMMIT; BEGIN");
    const undone = await postack.post(tx, "bank", 2, LATER);
    await tx.query("ROLLBACK");

    await assert.rejects(undone.wait({ timeoutMs: 0 }), client.TimeoutError);
    await assert.rejects(postack.cancel(tx, undone), client.NotFoundError);
    assert.equal(await postack.cancel(tx, kept), true);
    assert.equal(await postack.recall(tx, kept.id), "CANCELLED");
    const verdict = await new Postack(tx).wait(kept, PATIENCE);
    assert.deepEqual([verdict.ok, verdict.reason, verdict.answer], [false, "cancelled", undefined]);
  });

  it("raises typed errors, with the driver's as their cause", async () => {
    const { id } = await post(1, LATER);
    await owner.query("CREATE ROLE stranger LOGIN");
    const stranger = newPool({ connectionString: shop.url.replace("shop_app", "stranger") });
    const cases: [() => Promise<unknown>, typeof client.PostackError, string][] = [
      [() => post(2, { id }), client.IdConflictError, "23505"],
      [() => post(Buffer.alloc(600_000)), client.TooLargeError, "54000"],
      [() => postack.post(pool, "No Name", 1), client.InvalidError, "22023"],
      [() => post(1, { notBefore: "2030-02-30T00:00:00Z" }), client.InvalidError, "22008"],
      [() => bank.postack.answer(bank.pool, "shop", "unknown", ok()), client.NotFoundError, "P0002"],
      [() => new Postack(stranger).wait(id), client.NotAllowedError, "42501"],
      [() => new Postack(pool, { schema: "absent" }).wait(id), client.NotInstalledError, "3F000"],
    ];
    for (const [call, Typed, code] of cases) {
      await assert.rejects(call, (error) => error instanceof Typed && (error.cause as pg.DatabaseError).code === code);
    }
  });

  it("escapes the text that an error quotes", async () => {
    await assert.rejects(postack.cancel(pool, "a\u202e\u061c"), { name: "NotFoundError", message: /a\\u202e\\u061c/ });
    await assert.rejects(post({ "a\u2066\n": NaN }), { name: "InvalidError", message: /^payload\.a\\u2066\\n is NaN/ });
  });

  it("says what it needs in place of a wrong argument", async () => {
    assert.throws(() => new Postack(shop.url as never), /takes a pool/);
    assert.throws(() => new Postack(pool, { schema: 'a"b' }), /1 to 63/);
    await assert.rejects(postack.post("bank" as never, "bank", 1), /expected a transaction or a pool/);
    await assert.rejects(postack.answer(pool, "shop", 1, true as never), /must be ok\(…\) or rejected\(…\)/);
    await assert.rejects(postack.wait(1, { timeout: 5 } as never), /timeout is not an option: use timeoutMs/);
  });
});

describe("wait", () => {
  async function timeOut(waiter: Postack, id: string): Promise<client.TimeoutError> {
    const error = await waiter.wait(id, { timeoutMs: 0 }).catch((thrown: unknown) => thrown);
    assert.ok(error instanceof client.TimeoutError);
    return error;
  }

  it("times out with what holds the posting up, as why tells it", async () => {
    const receipt = await post(1, LATER);
    const why = await postack.why(receipt);
    assert.equal(why?.code, "scheduled");
    assert.deepEqual(why, await first(owner, "SELECT * FROM postack.why($1)", receipt.id));

    // A time-out goes without the explanation if the database is slow to give it.
    const error = await until("a time-out is explained", () => timeOut(postack, receipt.id).then((found) => found.why && found));
    assert.deepEqual(error.why, why);
    assert.ok(error.message.endsWith(`${why.sentence} ${why.remedy}`));

    await postack.cancel(pool, receipt);
    assert.deepEqual([await postack.why(receipt.id), await postack.why("unknown")], [null, null]);
  });

  for (const [trouble, answer] of Object.entries({ fails: () => Promise.reject(new TypeError()), hangs: () => gate<never>().opened })) {
    it(`still times out if asking why ${trouble}`, async () => {
      let isAsked = false;
      const query = (text: string) => (text.includes(".why(") ? ((isAsked = true), answer()) : Promise.resolve({ rows: [{ processing: "PENDING" }] }));
      const error = await timeOut(new Postack({ query }), "any");
      assert.deepEqual([isAsked, error.why], [true, null]);
      assert.match(error.message, /still pending$/);
    });
  }

  it("ends with its signal's reason", async () => {
    const stop = new AbortController();
    const waiting = (await post(1, LATER)).wait({ timeoutMs: Infinity, signal: stop.signal });
    stop.abort(new Error("the caller left"));
    await assert.rejects(waiting, /the caller left/);
  });

  it("times out while the caller holds the pool's only connection", async (t) => {
    const small = newPool({ connectionString: shop.url, max: 1 });
    const tx = await small.connect();
    t.after(() => tx.release());
    await assert.rejects(new Postack(small).wait("any", { timeoutMs: 10 }), { name: "TimeoutError", message: /no free connection/ });
  });

  it("outlasts the loss of its connection in the middle of a look", async (t) => {
    const receipt = await post(1, LATER);
    const locker = await owner.connect();
    t.after(() => locker.release(true));
    await locker.query("BEGIN; LOCK postack.outbox");
    const waiting = new Postack(newPool({ connectionString: shop.url, application_name: "waiter" })).wait(receipt, PATIENCE);
    const cut = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'waiter' AND wait_event_type = 'Lock'";
    await until("the look is cut off", () => first(owner, cut));
    await locker.query("COMMIT");
    await postack.cancel(pool, receipt);
    assert.equal((await waiting).reason, "cancelled");
  });
});
