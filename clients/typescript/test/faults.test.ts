import assert from "node:assert/strict";
import { describe, it, type TestContext } from "node:test";
import { Postack, giveUp, ok, snooze } from "postack";
import { bank, newPool } from "./servers.js";
import { PATIENCE, effects, first, gate, inbox, post, recorder, shortLeases, start, until, write } from "./support.js";

/** Holds an advisory lock, for which a handler can wait in the database. */
async function holdLock(t: TestContext, key: number) {
  const holder = await bank.owner.connect();
  t.after(() => holder.release(true));
  await holder.query("SELECT pg_advisory_lock($1)", [key]);
  const waiters = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND classid = 0 AND objid = $1 AND NOT granted";
  return {
    waiter: () => first<{ pid: number }>(bank.owner, waiters, key),
    unlock: () => holder.query("SELECT pg_advisory_unlock($1)", [key]),
  };
}

describe("a worker in trouble", () => {
  it("keeps a lease while its handler holds the pool's only connection", async (t) => {
    const receipt = await post();
    await inbox(receipt.id, "PENDING");
    await shortLeases(t);
    const [begun, finish] = [gate(), gate()];
    const worker = new Postack(newPool({ connectionString: bank.url, max: 1 })).worker();
    start(t, worker.handle(receipt.id, async () => (begun.open(), await finish.opened, ok())));
    await begun.opened;
    const thief = await bank.owner.connect();
    t.after(() => thief.release(true));
    await thief.query("SELECT pg_sleep_until(due_at) FROM postack.received WHERE id = $1", [receipt.id]);
    // Without a renewal, every take from now on would get the posting. One that is merely late does no harm here.
    await until("the lease holds beyond its first term", async () => {
      await thief.query("BEGIN");
      const stolen = await first(thief, "SELECT id FROM postack.take(1, ARRAY[$1])", receipt.id);
      await thief.query("ROLLBACK");
      return stolen === undefined;
    }).finally(finish.open);
    assert.equal((await receipt.wait(PATIENCE)).ok, true);
  });

  it("cuts off a handler that never returns, and frees its slot and its connection", async (t) => {
    const { id } = await post();
    const signals: AbortSignal[] = [];
    const worker = new Postack(newPool({ connectionString: bank.url, max: 1 })).worker({ handlerTimeoutMs: 1000, logger: recorder() });
    worker.handle(id, async (tx, { signal }) => (signals.push(signal), await write(tx, id), gate<never>().opened));
    start(t, worker, { pollIntervalMs: 20 });
    assert.match((await inbox(id, "DEAD_LETTER")).last_error, /did not finish within 1000 ms/);
    assert.match(String(signals[0]?.reason), /^TimeoutError/);
    assert.equal(await effects(id), 0);
  });

  it("ends a statement that outlasts the grace, even under a group's role, and gives the posting back at no cost", async (t) => {
    await bank.owner.query("CREATE ROLE member LOGIN IN ROLE bank_app; ALTER ROLE member SET role = bank_app");
    const connectionString = Object.assign(new URL(bank.url), { username: "member" }).href;
    const lock = await holdLock(t, 1);
    const { id } = await post();
    const worker = new Postack(newPool({ connectionString })).worker({ logger: recorder() });
    worker.handle(id, async (tx) => (await write(tx, id), await tx.query("SELECT pg_advisory_xact_lock(1)"), ok()));
    const { stop } = start(t, worker, { graceMs: 0 });
    await until("the handler waits", lock.waiter);
    await stop();
    await until("the statement has ended", async () => !(await lock.waiter()));
    assert.deepEqual([(await inbox(id, "PENDING")).attempts, await effects(id)], [0, 0]);
  });

  it("tells a handler that its lease is lost", async (t) => {
    const { id } = await post();
    await inbox(id, "PENDING");
    await shortLeases(t);
    const begun = gate<AbortSignal>();
    const worker = bank.postack.worker({ logger: recorder() });
    start(t, worker.handle(id, async (tx, { signal }) => (await write(tx, id), begun.open(signal), gate<never>().opened)), { concurrency: 1 });
    const signal = await begun.opened;
    // Only the private table tells the receipt of a lease that another holds.
    await bank.owner.query("SELECT postack.give_up(lease || ':shop:' || id, 'taken away') FROM postack.received WHERE id = $1", [id]);
    await until("the handler is told", () => signal.aborted);
    assert.match(String(signal.reason), /^LeaseLostError/);
    assert.equal(await effects(id), 0);
  });

  it("runs its own statements READ COMMITTED, and leaves handlers the database's default", async (t) => {
    await bank.owner.query(`CREATE ROLE exacting LOGIN IN ROLE bank_app;
      ALTER ROLE exacting SET default_transaction_isolation = serializable;
      CREATE TABLE levels (call text, level text);
      CREATE FUNCTION note_level() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        INSERT INTO public.levels
        VALUES (substring(current_query() FROM '"postack"[.]([a-z_]+)'), current_setting('transaction_isolation'));
        RETURN NULL;
      END $$`);
    for (const table of ["received", "renewals"]) {
      await bank.owner.query(`CREATE TRIGGER note AFTER INSERT OR UPDATE ON postack.${table}
        FOR EACH ROW WHEN (session_user = 'exacting') EXECUTE FUNCTION note_level()`);
    }
    const receipt = await post();
    await inbox(receipt.id, "PENDING");
    await shortLeases(t);
    const connectionString = Object.assign(new URL(bank.url), { username: "exacting" }).href;
    const endings = [snooze(0), undefined as never];
    const worker = new Postack(newPool({ connectionString })).worker({ logger: recorder() }).handle(receipt.id, async () => {
      await until("the lease is renewed", () => first(bank.owner, "SELECT FROM levels WHERE call = 'renew'"));
      return endings.length > 0 ? (endings.pop() as never) : ok();
    });
    start(t, worker, { concurrency: 1, pollIntervalMs: 20 });
    await receipt.wait(PATIENCE);

    const { rows } = await bank.owner.query<{ ran: string }>("SELECT DISTINCT call || ': ' || level AS ran FROM levels ORDER BY 1");
    assert.deepEqual(
      rows.map(({ ran }) => ran),
      ["fail: read committed", "renew: read committed", "settle: serializable", "snooze: read committed", "take: read committed"],
    );
  });

  it("stores both ends of a long error, and escapes controls in its log", async (t) => {
    const controls = "\x1b\x9b\u061c\u200e\u200f\u202a\u202e\u2066\u2069";
    const text = `the start ${controls}\nforged${" frame".repeat(2000)} the end`;
    const [thrown, hopeless] = [await post(), await post()];
    const logger = recorder();
    const worker = bank.postack.worker({ logger });
    worker.handle(thrown.id, () => Promise.reject(new Error(text))).handle(hopeless.id, () => giveUp(text));
    const { stop } = start(t, worker, { pollIntervalMs: 20 });
    for (const { id } of [thrown, hopeless]) assert.match((await inbox(id, "DEAD_LETTER")).last_error, /^the start .* the end$/);
    await stop();

    const log = logger.lines.join("\n");
    assert.ok(log.includes(String.raw`\x1b\x9b\u061c\u200e\u200f\u202a\u202e\u2066\u2069\nforged`));
    assert.deepEqual(Array.from(controls).filter((control) => log.includes(control)), []);
    assert.ok(!log.includes("\nforged") && log.includes("the end\n    at "));
  });

  it("pays no attempt for a connection that is lost during COMMIT", async (t) => {
    await bank.pool.query(`CREATE TABLE slow (n int);
      CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_advisory_xact_lock(2); RETURN NULL; END';
      CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON slow INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold()`);
    const lock = await holdLock(t, 2);
    const receipt = await post();
    let calls = 0;
    const worker = bank.postack.worker({ logger: recorder() }).handle(receipt.id, async (tx, { id, attempt }) => {
      await write(tx, id);
      if (++calls === 1) await tx.query("INSERT INTO slow VALUES (1)");
      return ok({ attempt, calls });
    });
    start(t, worker);
    await bank.owner.query("SELECT pg_terminate_backend($1)", [(await until("COMMIT waits", lock.waiter)).pid]);
    assert.deepEqual((await receipt.wait(PATIENCE)).answer, { attempt: 1, calls: 2 });
    assert.equal(await effects(receipt.id), 1);
  });

  it("outlasts a database that lets nobody in, at no cost, and logs no password", async (t) => {
    await bank.owner.query("CREATE ROLE visitor LOGIN IN ROLE bank_app");
    const connectionString = Object.assign(new URL(bank.url), { username: "visitor", password: "open-sesame" }).href;
    const receipt = await post();
    const [logger, begun] = [recorder(), gate()];
    let calls = 0;
    const worker = new Postack(newPool({ connectionString })).worker({ logger }).handle(receipt.id, async (tx, { id, attempt }) => {
      await write(tx, id);
      return ++calls === 1 ? (begun.open(), gate<never>().opened) : ok(attempt);
    });
    start(t, worker, { pollIntervalMs: 20 });
    await begun.opened;
    await bank.owner.query("ALTER ROLE visitor CONNECTION LIMIT 0");
    await bank.owner.query("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'visitor'");
    await until("it is turned away", () => logger.lines.some((line) => /could not take work.*too many connections/.test(line)));
    await bank.owner.query("ALTER ROLE visitor CONNECTION LIMIT -1");

    assert.deepEqual([(await receipt.wait(PATIENCE)).answer, await effects(receipt.id)], [1, 1]);
    assert.doesNotMatch(logger.lines.join(), /open-sesame/);
  });
});
