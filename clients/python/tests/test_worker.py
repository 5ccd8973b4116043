"""Waking, renewing, timing out, reconnecting and draining."""

import asyncio
import threading
from contextlib import ExitStack, contextmanager, suppress

import psycopg
import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from psycopg.conninfo import make_conninfo

import postack
from harness import BLOCK, PATIENCE, effect, unique, until
from stacks import both_kinds, only, worker_for

NEVER = 3600


def blocking_worker(stack, topic):
    async def handler(tx, message):
        await stack.execute(tx, effect(message))
        await stack.execute(tx, BLOCK)
        return postack.ok()

    return worker_for(stack, topic, handler)


def test_it_wakes_without_polling_and_outlasts_the_loss_of_every_connection(connect, shop, bank, topic, caplog):
    stack = connect(bank.app_url)
    with stack.running(blocking_worker(stack, topic), poll_interval=NEVER):
        with bank.locked():
            first = shop.send("bank", topic)
            [pid] = until(bank.blocked)
            bank.cut()
            until(lambda: set(bank.blocked()) - {pid})
        rows = [bank.concluded(first), bank.concluded(shop.send("bank", topic))]
    assert [(row.processing, row.attempts, bank.effects(row.id)) for row in rows] == [("OK", 1, 1)] * 2
    assert "lost the connection" in caplog.text
    assert "app-secret" not in caplog.text
    stack.close()
    until(lambda: not bank.sessions("true"))


@both_kinds
def test_it_polls_where_it_cannot_listen(connect, shop, bank, topic):
    stack = connect(bank.app_url)
    until(lambda: not bank.sessions("true"))
    with stack.running(blocking_worker(stack, topic), listen=False, poll_interval=0.05):
        until(lambda: bank.sessions("query ~ 'receipt' AND state = 'idle'"))
        assert bank.concluded(shop.send("bank", topic)).processing == "OK"
        assert not bank.sessions("query ~ 'LISTEN'")


def test_it_renews_while_the_handler_holds_the_whole_pool(connect, shop, databases, topic):
    hasty = databases["hasty"]
    stack = connect(hasty.app_url)
    until(lambda: not hasty.sessions("true"))
    with stack.running(blocking_worker(stack, topic), concurrency=1):
        with hasty.locked():
            id = shop.send("hasty", topic)
            until(hasty.blocked)
            until(lambda: hasty.sessions("query ~ 'renew' AND state = 'idle'"))
        assert (hasty.concluded(id).processing, hasty.effects(id)) == ("OK", 1)
    assert not any(entry["action"] == "snoozed" for entry in hasty.concluded(id).audit)


@pytest.fixture
def serializable(databases):
    """A database whose default for the role `app` is SERIALIZABLE. The table `levels` tells how each call ran."""
    hasty = databases["hasty"]
    role = f'ROLE app IN DATABASE "{hasty.connection.info.dbname}"'
    hasty.rows(r"""CREATE TABLE levels (call text, level text);
        CREATE FUNCTION note_level() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO public.levels SELECT substring(current_query() FROM '"postack"\.(\w+)'),
                current_setting('transaction_isolation') WHERE session_user = 'app';
            RETURN NULL;
        END $$""")
    tables = ("postack.received", "postack.renewals")
    for table in tables:
        hasty.rows(f"CREATE TRIGGER note AFTER INSERT OR UPDATE ON {table} FOR EACH ROW EXECUTE FUNCTION note_level()")
    hasty.rows(f"ALTER {role} SET default_transaction_isolation = serializable")
    yield hasty
    hasty.rows(f"ALTER {role} RESET default_transaction_isolation")
    for table in tables:
        hasty.rows(f"DROP TRIGGER note ON {table}")
    hasty.rows("DROP FUNCTION note_level; DROP TABLE levels")


def test_its_own_statements_run_read_committed_and_handlers_keep_the_default(connect, shop, serializable, topic):
    stack, endings = connect(serializable.app_url), [postack.Snooze(0), KeyError()]

    async def handler(tx, message):
        await stack.execute(tx, BLOCK)
        if endings:
            raise endings.pop()
        return postack.ok()

    with stack.running(worker_for(stack, topic, handler), concurrency=1, poll_interval=0.05):
        with serializable.locked():
            id = shop.send("hasty", topic)
            until(lambda: serializable.rows("SELECT 1 FROM levels WHERE call = 'renew'"))
        assert serializable.concluded(id).processing == "OK"
    own = {(call, "read committed") for call in ("take", "renew", "fail", "snooze")}
    assert set(serializable.rows("SELECT * FROM levels")) == own | {("settle", "serializable")}


@both_kinds
def test_it_holds_no_more_than_it_can_run_and_finishes_that_within_the_grace(connect, shop, bank, topic):
    stack = connect(bank.app_url)
    until(lambda: not bank.sessions("true"))
    ids = [bank.received(shop.send("bank", topic)).id for _ in range(5)]
    states = "SELECT processing, delivery, count(*)::int FROM postack.inbox WHERE type = %s GROUP BY 1, 2 ORDER BY 1, 2"
    with ExitStack() as lock:
        lock.enter_context(bank.locked())
        with stack.running(blocking_worker(stack, topic), concurrency=3, grace=NEVER) as stop, lock:
            until(lambda: len(bank.blocked()) == 3)
            assert bank.rows(states, topic) == [("PENDING", "CLAIMED", 3), ("PENDING", "PENDING", 2)]
            until(lambda: bank.sessions("query ~ 'LISTEN'"))
            stop()
            until(lambda: not bank.sessions("query ~ 'LISTEN'"))
    assert bank.rows(states, topic)[-1] == ("PENDING", "PENDING", 2)
    assert sum(map(bank.effects, ids)) == 3


def test_after_the_grace_work_is_rolled_back_and_given_back(connect, shop, bank, topic):
    stack = connect(bank.app_url)
    id = shop.send("bank", topic)
    with bank.locked():
        with stack.running(blocking_worker(stack, topic), grace=0):
            until(bank.blocked)
        until(lambda: not bank.blocked())
    row = bank.received(id)
    assert (row.delivery, row.attempts, bank.effects(id)) == ("PENDING", 0, 0)


@contextmanager
def role_setting(database, name, value):
    role = f"ROLE app IN DATABASE {database.connection.info.dbname}"
    database.rows(f"ALTER {role} SET {name} = '{value}'")
    try:
        yield
    finally:
        database.rows(f"ALTER {role} RESET {name}")


@both_kinds
def test_work_is_ended_and_given_back_under_a_group_role_and_another_date_style(connect, shop, bank, topic, caplog):
    group = f"group_{unique()}"
    bank.rows(f"CREATE ROLE {group} ROLE app; GRANT ALL ON effects TO {group}")
    bank.rows("SELECT postack.grant_to(%s, 'worker')", group)
    with role_setting(bank, "role", group), role_setting(bank, "DateStyle", "SQL, DMY"), bank.locked():
        stack, id = connect(bank.app_url), shop.send("bank", topic)
        with stack.running(blocking_worker(stack, topic), grace=0):
            until(bank.blocked)
        assert [record.message for record in caplog.records if record.name == "postack"] == []
        until(lambda: not bank.blocked())
    assert bank.received(id).delivery == "PENDING"


@both_kinds
def test_a_connection_that_was_closed_while_idle_puts_no_posting_off(connect, shop, bank, topic):
    stack = connect(bank.app_url)
    with stack.running(blocking_worker(stack, topic), poll_interval=0.05):
        bank.concluded(shop.send("bank", topic))
        bank.cut()
        row = bank.concluded(shop.send("bank", topic))
    assert (row.processing, [entry for entry in row.audit if entry["action"] == "snoozed"]) == ("OK", [])


@both_kinds
def test_a_handler_that_overruns_fails_and_can_write_no_more(connect, shop, bank, topic):
    stack, released, ended = connect(bank.app_url), threading.Event(), threading.Event()

    async def handler(tx, message):
        try:
            while not released.is_set():
                if stack.Worker is postack.Worker:
                    released.wait()
                else:
                    with suppress(asyncio.CancelledError):
                        await asyncio.sleep(0.01)
            await stack.execute(tx, f"{effect(message)}; COMMIT")
            return postack.ok()
        finally:
            ended.set()

    id = shop.send("bank", topic)
    with stack.running(worker_for(stack, topic, handler), timeout=1, poll_interval=0.05):
        try:
            assert "did not return within 1 s" in bank.concluded(id).last_error
            until(lambda: not bank.sessions("backend_xid IS NOT NULL"))
        finally:
            released.set()
        assert ended.wait(PATIENCE)
    assert bank.effects(id) == 0


@only("psycopg-async")
def test_an_async_worker_drains_when_cancelled(connect, shop, bank, topic):
    stack = connect(bank.app_url)
    id = shop.send("bank", topic)
    with bank.locked():
        until(lambda: not bank.sessions("true"))
        run = asyncio.run_coroutine_threadsafe(blocking_worker(stack, topic).run(grace=NEVER), stack.loop)
        until(bank.blocked)
        until(lambda: bank.sessions("query ~ 'LISTEN'"))
        run.cancel()
        until(lambda: not bank.sessions("query ~ 'LISTEN'"))
    assert bank.concluded(id).processing == "OK"
    until(lambda: not bank.sessions("true"))


@both_kinds
def test_it_waits_for_a_database_that_refuses_it(connect, shop, bank, topic, caplog):
    role = f"late_{unique()}"
    stack = connect(make_conninfo(bank.app_url, user=role))
    with stack.running(blocking_worker(stack, topic)):
        until(lambda: "cannot connect" in caplog.text)
        bank.rows(f"CREATE ROLE {role} LOGIN PASSWORD 'app-secret' IN ROLE app")
        assert bank.concluded(shop.send("bank", topic)).processing == "OK"
    assert "app-secret" not in caplog.text


@both_kinds
def test_a_handler_continues_the_posters_trace(connect, shop, bank, topic):
    stack, seen = connect(bank.app_url), []

    async def handler(tx, message):
        seen.append(trace.get_current_span().get_span_context().trace_id)
        return postack.ok()

    with TracerProvider().get_tracer("test").start_as_current_span("order") as span, psycopg.connect(shop.url) as tx:
        receipt = postack.Client(shop.url).post(tx, "bank", {}, type=topic)
    with stack.running(worker_for(stack, topic, handler)):
        bank.concluded(receipt.id)
    assert seen == [span.get_span_context().trace_id]


def test_other_types_are_left_unless_there_is_a_fallback(shop, databases, topic):
    hasty = databases["hasty"]
    own, untyped, other = (hasty.received(shop.send("hasty", type)).id for type in (topic, None, unique()))
    worker = postack.Worker(postack.Client(lambda: psycopg.connect(hasty.app_url)))
    worker.handle(topic)(lambda tx, message: postack.ok("own"))
    worker.handle(None)(lambda tx, message: postack.ok("untyped"))
    assert worker.run_until_idle() == 2
    worker.fallback(lambda tx, message: postack.ok("other"))
    worker.run_until_idle()
    assert [hasty.concluded(id).result for id in (own, untyped, other)] == [b'"own"', b'"untyped"', b'"other"']


def test_a_type_given_twice_is_warned_of_where_it_is_given():
    worker = postack.Worker(postack.Client(""))
    worker.handle("charge")(print)
    with pytest.warns(UserWarning, match="'charge' is given twice") as warnings:
        worker.handle("charge")(print)
    assert warnings[0].filename == __file__


def test_mistakes_in_setting_up_are_named(bank):
    worker = postack.Worker(postack.Client(bank.url, schema="absent"))
    for cause, mistake in {
        "no handlers": worker.run,
        "use AsyncWorker": lambda: worker.fallback(asyncio.sleep),
        "is a generator": lambda: worker.on_result(lambda tx, result: (yield)),
        "needs the type": lambda: worker.handle(print),
        "concurrency must be": lambda: worker.run(concurrency=0),
        "takes postack.AsyncClient": lambda: postack.AsyncWorker(postack.Client(bank.url)),
    }.items():
        with pytest.raises(postack.Invalid, match=cause):
            mistake()
    worker.fallback(print)
    with pytest.raises(postack.NotInstalled):
        worker.run()
