import assert from "node:assert/strict";
import { describe, it } from "node:test";
import pg from "pg";
import { NotInstalledError, Postack, defer, giveUp, ok, rejected, snooze, type Message } from "postack";
import { bank, newPool, shop } from "./servers.js";
import { PATIENCE, effects, first, gate, inbox, post, recorder, start, until, write } from "./support.js";

const NEVER_MS = 2 ** 31 - 1;

describe("a worker", () => {
  it("hands over the whole posting, whatever parsers the application has set", async (t) => {
    const types = new pg.TypeOverrides();
    for (const type of ["INT8", "NUMERIC", "JSONB", "TIMESTAMPTZ"] as const) types.setTypeParser(pg.types.builtins[type], () => "?");
    const expiresAt = new Date("2999-01-01T00:00:00.123Z");
    const receipt = await post({ big: 2n ** 64n }, { key: "k", metadata: { a: "b" }, expiresAt });
    const { id } = receipt;
    const seen = gate<Message>();
    const worker = new Postack(newPool({ connectionString: bank.url, types })).worker();
    start(t, worker.handle(id, (_, posting) => (seen.open(posting), ok(posting.payload))));

    assert.deepEqual((await receipt.wait(PATIENCE)).answer, { big: 2n ** 64n });
    const { signal, inceptionDatum, ...rest } = await seen.opened;
    assert.equal(signal.aborted, false);
    assert.deepEqual({ inceptionDatum }, await first(shop.owner, 'SELECT inception_datum AS "inceptionDatum" FROM postack.outbox WHERE id = $1', id));
    assert.deepEqual(rest, {
      id, type: id, key: "k", producer: "shop", attempt: 1, replays: 0, idempotencyKey: `posting:shop:${id}`, expiresAt,
      metadata: { a: "b", "content-type": "application/json" },
      payload: { big: 2n ** 64n },
      bytes: Buffer.from('{"big":18446744073709551616}'),
    });
  });

  it("takes only its own types, unless it has a fallback", async () => {
    const [mine, other] = [await post(), await post()];
    await Promise.all([inbox(mine.id, "PENDING"), inbox(other.id, "PENDING")]);
    const worker = bank.postack.worker().handle(mine.id, () => ok("mine"));
    await worker.runUntilIdle();
    assert.equal((await inbox(other.id, "PENDING")).attempts, 0);
    await worker.fallback(() => rejected("other")).runUntilIdle();
    assert.deepEqual([(await mine.wait(PATIENCE)).answer, (await other.wait(PATIENCE)).answer], ["mine", "other"]);
  });

  it("rejects a payload that is not JSON only if the handler reads it as JSON", async (t) => {
    const [parsed, raw] = [await post(Buffer.of(0x22, 0xff, 0x22)), await post(Buffer.of(0xff))];
    const worker = bank.postack.worker({ logger: recorder() });
    worker.handle(parsed.id, async (tx, posting) => (await write(tx, posting.id), ok(posting.payload)));
    worker.handle(raw.id, (_, { bytes }) => ok(bytes));
    start(t, worker);
    assert.equal((await parsed.wait(PATIENCE)).reason, "bad_payload");
    assert.equal(await effects(parsed.id), 0);
    assert.deepEqual((await raw.wait(PATIENCE)).bytes, Buffer.of(0xff));
  });

  it("defers, snoozes and gives up", async (t) => {
    const [deferred, snoozed, hopeless] = [await post(), await post(), await post()];
    let calls = 0;
    const worker = bank.postack.worker({ logger: recorder() });
    worker.handle(deferred.id, async (tx, { id }) => (await write(tx, id), defer(new Date("2999-01-01"))));
    worker.handle(snoozed.id, async (tx, { id, attempt }) => (await write(tx, id), ++calls < 3 ? snooze(1e-7) : ok(attempt)));
    worker.handle(hopeless.id, async (tx, { id }) => (await write(tx, id), giveUp("it's hopeless")));
    start(t, worker, { pollIntervalMs: 20 });

    await inbox(deferred.id, "DEFERRED");
    await bank.postack.answer(bank.pool, "shop", deferred.id, ok(["paid"]));
    await assert.rejects(bank.postack.answer(bank.pool, "shop", deferred.id, rejected()), { name: "VerdictConflictError" });
    assert.deepEqual((await deferred.wait(PATIENCE)).answer, ["paid"]);
    assert.equal((await snoozed.wait(PATIENCE)).answer, 1);
    assert.equal((await inbox(hopeless.id, "DEAD_LETTER")).last_error, "it's hopeless");
    assert.deepEqual(await Promise.all([deferred, snoozed, hopeless].map(({ id }) => effects(id))), [1, 1, 0]);
  });

  it("wakes by notification, also after it lost the connection that listens", async (t) => {
    const pool = newPool({ connectionString: bank.url, application_name: "listener" });
    start(t, new Postack(pool).worker({ logger: recorder() }).handle("woken", () => ok()), { pollIntervalMs: NEVER_MS });
    const idle = "FROM pg_stat_activity WHERE application_name = 'listener' AND state = 'idle' AND query LIKE '%\".take(%'";
    const { pid } = await until("it listens", () => first<{ pid: number }>(bank.owner, `SELECT pid ${idle}`));
    await bank.owner.query("SELECT pg_terminate_backend($1)", [pid]);
    await until("it listens again", () => first(bank.owner, `SELECT ${idle} AND pid <> $1`, pid));
    assert.equal((await (await post({}, { type: "woken" })).wait(PATIENCE)).ok, true);
  });

  it("holds no more postings than it runs, and works off a backlog", async (t) => {
    const receipts = await Promise.all(Array.from({ length: 20 }, () => post({}, { type: "backlog" })));
    await Promise.all(receipts.map(({ id }) => inbox(id, "PENDING")));
    const claimed = "SELECT count(*)::int AS n FROM postack.inbox WHERE type = 'backlog' AND delivery = 'CLAIMED' AND settled_at IS NULL";
    const worker = bank.postack.worker().handle("backlog", async () => ok((await first(bank.owner, claimed))?.n));
    start(t, worker, { concurrency: 3 });
    const verdicts = await Promise.all(receipts.map((receipt) => receipt.wait<number>(PATIENCE)));
    assert.equal(Math.max(...verdicts.map(({ answer }) => answer ?? NaN)), 3);
  });

  it("lets a running handler finish when it drains, and gives back what waits for a connection", async (t) => {
    const pool = newPool({ connectionString: bank.url, max: 2 });
    const held = await pool.connect();
    t.after(() => held.release());
    const receipts = [await post({}, { type: "drained" }), await post({}, { type: "drained" })];
    const [begun, finish] = [gate<string>(), gate()];
    const worker = new Postack(pool).worker({ logger: recorder() });
    worker.handle("drained", async (_, { id }) => (begun.open(id), await finish.opened, ok()));
    const { stop } = start(t, worker, { graceMs: PATIENCE.timeoutMs });
    const running = await begun.opened;
    const waiting = receipts.find(({ id }) => id !== running)?.id ?? "";
    await inbox(waiting, "CLAIMED");

    const stopped = stop();
    assert.equal((await inbox(waiting, "PENDING")).attempts, 0);
    finish.open();
    await stopped;
    assert.equal((await shop.postack.wait(running, PATIENCE)).ok, true);
  });

  it("warns of a type that is given twice, and of a pool that is too small", async () => {
    const logger = recorder();
    const worker = bank.postack.worker({ logger }).handle("twice", () => ok()).handle("twice", () => ok());
    await worker.run({ concurrency: 11, signal: AbortSignal.abort() });
    assert.match(logger.lines.join("\n"), /"twice" is given twice.*\n.*10 handlers run at once, not 11$/);
  });

  it("says what is wrong with its set-up", async () => {
    const handled = (postack: Postack) => postack.worker().handle("none", () => ok());
    assert.throws(() => new Postack(new pg.Client()).worker(), /give Postack a pg.Pool/);
    assert.throws(() => bank.postack.worker({ isolation: "serializable; --" as never }), /isolation must be one of/);
    assert.throws(() => bank.postack.worker({ handlerTimeoutMs: Infinity }), /handlerTimeoutMs must be/);
    await assert.rejects(bank.postack.worker().run(), /has no handler/);
    await assert.rejects(handled(bank.postack).run({ concurrency: 0 }), /whole number from 1/);
    await assert.rejects(handled(new Postack(bank.pool, { schema: "absent" })).run(), NotInstalledError);
  });
});
