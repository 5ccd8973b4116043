"""Posting and waiting, on every stack, with only the grants of a poster and a worker."""

import asyncio
import traceback
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import psycopg
import pytest
from django.db import connections
from psycopg.conninfo import make_conninfo
from psycopg.rows import scalar_row
from sqlalchemy import create_engine
from sqlalchemy.orm import sessionmaker

import postack
from harness import BLOCK, PATIENCE, python, unique, until
from stacks import both_kinds, only, resolved


def test_a_posting_arrives_whole(connect, island):
    stack = connect(island.app_url)
    id = f"{unique()} '); --:id %s %(x)s é"
    soon, late = datetime.fromisoformat("2031-01-02T03:04:05.678901+05:30"), datetime.fromisoformat("2040-01-01T00:00Z")
    options = {"id": id, "type": "t", "key": 7, "metadata": {"é": ":x"}, "not_before": soon, "expires_at": late}

    receipt = stack.commit(lambda tx: stack.client.post(tx, "bank", [1, "2"], **options))

    row = island.posted(id)
    assert (receipt.id, row.consumer, row.payload, row.type, row.key) == (id, "bank", b'[1,"2"]', "t", "7")
    assert (row.not_before, row.expires_at) == (soon, late)
    assert row.metadata == {"é": ":x", "content-type": "application/json"}


def test_a_posting_rolls_back_with_the_transaction(connect, island):
    stack, id = connect(island.app_url), unique()

    async def post_and_fail(tx):
        await resolved(stack.client.post(tx, "bank", b"", id=id))
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        stack.commit(post_and_fail)
    assert island.posted(id) is None


def test_errors_are_typed_and_keep_the_drivers_as_their_cause(connect, island):
    stack, id = connect(island.app_url), unique()
    client = stack.client
    stack.commit(lambda tx: client.post(tx, "bank", 1, id=id))
    for kind, text, work in [
        (postack.IdConflict, "^id conflict", lambda tx: client.post(tx, "bank", 2, id=id)),
        (postack.Invalid, "not a participant's name", lambda tx: client.post(tx, "Bank!", 1)),
        (postack.TooLarge, "the limit is", lambda tx: client.post(tx, "bank", bytes(600_000))),
        (postack.NotFound, "no posting", lambda tx: client.cancel(tx, "absent")),
        (postack.NotFound, "no posting", lambda tx: client.answer(tx, "shop", "absent", postack.ok())),
    ]:
        with pytest.raises(kind, match=text) as raised:
            stack.commit(work)
        assert raised.value.__cause__ is not None


def test_waiting_ends_with_a_time_out_or_the_verdict(connect, island):
    stack = connect(island.app_url)
    receipt = stack.commit(lambda tx: stack.client.post(tx, "bank", {}))
    with pytest.raises(postack.WaitTimeout, match=receipt.id):
        stack.call(receipt.wait(timeout=0))

    assert stack.commit(lambda tx: stack.client.cancel(tx, receipt.id)) is True
    assert stack.commit(lambda tx: stack.client.recall(tx, receipt.id)) == "CANCELLED"
    assert stack.call(stack.client.wait(receipt, timeout=PATIENCE)) == postack.Verdict(False, b"", "cancelled")


def test_waiters_share_one_connection_and_outlast_its_loss(connect, island):
    stack = connect(island.app_url)
    until(lambda: not island.sessions("true"))
    ids = [island.send("bank", "wait") for _ in range(4)]
    polling = "query ~ 'verdict'"
    with ThreadPoolExecutor(len(ids)) as threads:
        waits = [threads.submit(lambda id=id: stack.call(stack.client.wait(id, timeout=PATIENCE))) for id in ids]
        [first] = until(lambda: island.sessions(polling))
        island.cut()
        assert len(until(lambda: island.sessions(f"{polling} AND pid <> {first}"))) == 1
        for id in ids:
            island.rows("SELECT postack.cancel(%s)", id)
        assert {wait.result().reason for wait in waits} == {"cancelled"}
    until(lambda: not island.sessions(polling))


@only("session-psycopg", "connection-psycopg2", "async-session-asyncpg")
def test_an_engine_in_autocommit_cannot_post(connect, island):
    stack = connect(island.app_url, isolation_level="AUTOCOMMIT")
    with pytest.raises(postack.Invalid, match="begin a transaction"):
        stack.commit(lambda tx: stack.client.post(tx, "bank", {}))


def test_posting_outside_a_transaction_is_refused(island):
    client = postack.Client(island.url)
    for tx in (island.connection, connections[f"app@{island.connection.info.dbname}"]):
        with pytest.raises(postack.Invalid, match="begin a transaction"):
            client.post(tx, "bank", {})
    connections.close_all()


def test_a_connections_own_factories_do_not_matter(island):
    with psycopg.connect(island.url, row_factory=scalar_row, cursor_factory=psycopg.RawCursor) as tx:
        receipt = postack.Client(island.url).post(tx, "bank", b"\xff")
    row = island.posted(receipt.id)
    assert (row.payload, row.metadata) == (b"\xff", {})


def test_a_missing_schema_is_named(island):
    with pytest.raises(postack.NotInstalled, match=r'"absent".*postack migrate'):
        postack.Client(island.url, schema="absent").wait("id")


@both_kinds
def test_a_missing_grant_is_named(connect, island):
    stack = connect(island.app_url)
    with pytest.raises(postack.NotAllowed, match="grant_to"):
        stack.call(stack.Outbox(stack.client).pending())


def test_the_wrong_kind_of_argument_is_named(island):
    for cause, mistake in {
        "must be your transaction": lambda: postack.Client(island.url).post("bank", {}, {}),
        "needs postack.Client": lambda: asyncio.run(postack.AsyncClient(island.url).cancel(island.connection, 1)),
        "Client takes a URL": lambda: postack.Client(island.connection),
        "AsyncClient takes a URL": lambda: postack.AsyncClient(create_engine("postgresql+psycopg://")),
        "use postgresql": lambda: postack.Client(create_engine("sqlite://")),
        "bound to one engine": lambda: postack.Client(sessionmaker()),
        "not a schema's name": lambda: postack.Client(island.url, schema='a"b'),
        "timeout must be": lambda: postack.Client(island.url).wait("id", timeout=-1),
    }.items():
        with pytest.raises(postack.Invalid, match=cause):
            mistake()


def test_a_bad_url_is_not_quoted():
    url = "postgresql+psycopg://shop:" + unique() + "@localhost/shop"
    with pytest.raises(postack.Invalid, match="connection string") as raised:
        postack.Client(url)
    assert url not in "".join(traceback.format_exception(raised.value))


def test_no_extra_is_needed_but_the_one_in_use(island):
    program = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["django", "sqlalchemy", "opentelemetry", "psycopg"]))
        import postack, postack.testing
        del sys.modules["psycopg"]
        import psycopg
        with psycopg.connect(sys.argv[1]) as tx:
            print(postack.Client(sys.argv[1]).post(tx, "bank", {}).id)
    """
    done = python("-c", program, island.url)
    assert island.posted(done.stdout.strip()), done.stderr


@both_kinds
def test_waiting_outlasts_a_database_that_refuses_it(connect, island):
    stack = connect(make_conninfo(island.url, dbname="absent"))
    with pytest.raises(postack.WaitTimeout):
        stack.call(stack.client.wait("id", timeout=0.05))


def time_out(stack, id):
    with pytest.raises(postack.WaitTimeout) as raised:
        stack.call(stack.client.wait(id, timeout=0))
    return raised.value


def test_why_and_a_time_out_say_what_holds_a_posting_up(connect, island):
    stack = connect(island.app_url)
    receipt = stack.commit(lambda tx: stack.client.post(tx, "bank", {}))
    [expected] = island.rows("SELECT * FROM postack.why(%s)", receipt.id)
    why = stack.call(stack.client.why(receipt))
    assert (why.code, why.sentence, why.remedy) == ("no_producer", expected.sentence, expected.remedy)

    # A time-out goes without the explanation if the database is slow to give it.
    error = until(lambda: (error := time_out(stack, receipt.id)).why and error)
    assert error.why == why
    assert str(error).endswith(f"{why.sentence} {why.remedy}")

    island.rows("SELECT postack.cancel(%s)", receipt.id)
    assert [stack.call(stack.client.why(id)) for id in (receipt.id, "absent")] == [None, None]


@both_kinds
@pytest.mark.parametrize("trouble", ["SELECT 1/0", BLOCK], ids=["fails", "hangs"])
def test_a_time_out_stays_one_if_asking_why(connect, island, trouble):
    schema = f"s{unique()}"
    island.rows(f"""CREATE SCHEMA {schema};
        CREATE FUNCTION {schema}.verdict(id text) RETURNS TABLE (processing text, result bytea, reason text,
            result_pruned boolean) LANGUAGE sql AS $$ SELECT 'PENDING', ''::bytea, '', false $$;
        CREATE SEQUENCE {schema}.asked;
        CREATE FUNCTION {schema}.why(id text) RETURNS TABLE (code text, sentence text, remedy text) LANGUAGE plpgsql
            AS $$ BEGIN PERFORM nextval('{schema}.asked'); EXECUTE '{trouble}'; END $$""")
    stack = connect(island.url, schema=schema)

    def has_asked():
        assert time_out(stack, "id").why is None
        return island.value(f"SELECT is_called FROM {schema}.asked")

    with island.locked():
        until(has_asked)


def test_an_error_escapes_the_text_that_it_quotes(island):
    client, id = postack.Client(island.url), f"{unique()}\u202e\u061c\u2066"
    with psycopg.connect(island.url) as tx, pytest.raises(postack.NotFound) as raised:
        client.cancel(tx, id)
    assert r"\u202e\u061c\u2066" in str(raised.value)
