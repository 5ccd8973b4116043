"""What each way of ending a handler leaves behind. The bank allows one attempt, so a failure is a dead letter."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import psycopg
import pytest
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

import postack
from harness import PATIENCE, effect, unique
from stacks import both_kinds, only, resolved, worker_for

CONFLICT = "DO $$ BEGIN RAISE SQLSTATE '40001'; END $$"
ESCAPED = "ended its own transaction"


def throw(error):
    raise error


# The statements that the handler runs after its effect, how it ends, and then: the state, the effects, the error.
CASES = {
    "ok": ([], postack.ok, "OK", 1, None),
    "rejected": ([], postack.rejected, "REJECTED", 1, None),
    "deferred": ([], postack.defer, "DEFERRED", 1, None),
    "rolled back": ([], lambda: throw(postack.RejectAndRollBack()), "REJECTED", 0, None),
    "bad payload": ([], lambda: throw(postack.BadPayload("no amount")), "REJECTED", 0, "no amount"),
    "given up": ([], lambda: throw(postack.GiveUp("it's 100%s :hopeless")), "DEAD_LETTER", 0, "it's 100%s :hopeless"),
    "raises": ([], lambda: throw(OSError("a\0b\ud800")), "DEAD_LETTER", 0, r"OSError: a\x00b\ud800"),
    "exits": ([], lambda: throw(SystemExit(3)), "DEAD_LETTER", 0, "SystemExit"),
    "is cancelled": ([], lambda: throw(asyncio.CancelledError()), "DEAD_LETTER", 0, "CancelledError"),
    "raises Rollback": ([], lambda: throw(psycopg.Rollback()), "DEAD_LETTER", 0, "Rollback"),
    "returns nothing": ([], lambda: None, "DEAD_LETTER", 0, "returned nothing"),
    "answers too much": ([], lambda: postack.ok(bytes(600_000)), "DEAD_LETTER", 0, "TooLarge"),
    "snoozes too long": ([], lambda: throw(postack.Snooze(timedelta(days=999))), "DEAD_LETTER", 0, "at most a year"),
    "swallows an error": (["SELECT 1/0"], postack.ok, "DEAD_LETTER", 0, "caught a database error"),
    "commits": (["COMMIT"], postack.ok, "DEAD_LETTER", 1, ESCAPED),
    "commits and begins": (["COMMIT", "BEGIN"], postack.ok, "DEAD_LETTER", 1, ESCAPED),
    "commits and snoozes": (["COMMIT"], lambda: throw(postack.Snooze(0)), "DEAD_LETTER", 1, ESCAPED),
    "commits and breaks": (["COMMIT", "BEGIN", "SELECT 1/0"], postack.ok, "DEAD_LETTER", 1, ESCAPED),
    "rolls back": (["ROLLBACK"], postack.ok, "DEAD_LETTER", 0, ESCAPED),
    "rolls back and raises": (["ROLLBACK"], lambda: throw(KeyError()), "DEAD_LETTER", 0, ESCAPED),
}


def state(row):
    return row.delivery if row.processing == "PENDING" else row.processing


def test_no_verdict_comes_apart_from_its_writes(connect, shop, bank, topic):
    stack = connect(bank.app_url)

    async def handler(tx, message):
        statements, end, *_ = CASES[message.payload.decode()]
        await stack.execute(tx, effect(message))
        for statement in statements:
            with suppress(Exception):
                await stack.execute(tx, statement)
        return end()

    ids = {name: shop.send("bank", topic, name.encode()) for name in CASES}
    with stack.running(worker_for(stack, topic, handler), concurrency=1):
        rows = {name: bank.concluded(id) for name, id in ids.items()}

    for name, (*_, expected, effects, error) in CASES.items():
        assert (state(rows[name]), bank.effects(ids[name])) == (expected, effects), name
        assert error is None or error in rows[name].last_error, name


def test_a_message_and_its_verdict_arrive_whole(connect, shop, bank, topic, caplog):
    stack, client, seen = connect(bank.app_url), postack.Client(shop.app_url), []
    deadline = datetime(2090, 1, 2, 3, 4, 5, 678901, UTC)

    async def handler(tx, message):
        seen.append(message)
        return postack.rejected(message.payload[::-1])

    with psycopg.connect(shop.url) as tx:
        receipt = client.post(tx, "bank", b"\0\xff", type=topic, key=topic, metadata={"a": "é"}, expires_at=deadline)
    with stack.running(worker_for(stack, topic, handler)):
        assert receipt.wait(timeout=PATIENCE) == postack.Verdict(False, b"\xff\0")
    assert seen == [
        postack.Message(
            producer="shop",
            id=receipt.id,
            payload=b"\0\xff",
            type=topic,
            key=topic,
            metadata={"a": "é"},
            expires_at=deadline,
            inception_datum=shop.posted(receipt.id).inception_datum,
            idempotency_key=f"posting:shop:{receipt.id}",
        )
    ]
    assert type(seen[0].payload) is bytes
    assert caplog.messages == []


def test_conflicts_and_snoozes_cost_no_attempt(connect, shop, bank, topic):
    stack, attempts = connect(bank.app_url), []

    async def handler(tx, message):
        attempts.append(message.attempt)
        await stack.execute(tx, effect(message))
        if len(attempts) <= 2:
            await stack.execute(tx, CONFLICT)
        if len(attempts) == 3:
            raise postack.Snooze(0)
        return postack.ok()

    id = shop.send("bank", topic)
    with stack.running(worker_for(stack, topic, handler), poll_interval=0.05):
        assert (state(bank.concluded(id)), bank.effects(id), attempts) == ("OK", 1, [1, 1, 1, 1])


@only("psycopg")
@pytest.mark.parametrize(("statement", "calls"), [(CONFLICT, 11), ("SELECT pg_terminate_backend(pg_backend_pid())", 6)])
def test_free_retries_are_bounded(connect, shop, bank, topic, statement, calls):
    stack, seen = connect(bank.app_url), []

    async def handler(tx, message):
        seen.append(message)
        await stack.execute(tx, statement)

    id = shop.send("bank", topic)
    with stack.running(worker_for(stack, topic, handler), poll_interval=0.05):
        assert (state(bank.concluded(id)), len(seen)) == ("DEAD_LETTER", calls)


@only("psycopg")
@pytest.mark.parametrize("kind", [KeyError, postack.GiveUp, postack.BadPayload, "database"])
def test_both_ends_of_a_long_error_are_kept(connect, shop, bank, topic, kind):
    stack, text = connect(bank.app_url), "the start\n" + "frame\n" * 2000 + "the end"

    async def handler(tx, message):
        if kind == "database":
            await stack.execute(tx, f"DO $$ BEGIN RAISE '{text}' USING DETAIL = 'a row'; END $$")
        raise kind(text)

    id = shop.send("bank", topic)
    with stack.running(worker_for(stack, topic, handler)):
        stored = bank.concluded(id).last_error
    assert "the start" in stored
    assert stored.rstrip("'").endswith("the end")


@only("psycopg")
@pytest.mark.parametrize("kind", [OSError, postack.GiveUp, postack.BadPayload])
def test_the_log_escapes_controls(connect, shop, bank, topic, caplog, kind):
    stack, controls = connect(bank.app_url), "\x1b\x9b\u061c\u200e\u200f\u202a\u202e\u2066\u2069"

    async def handler(tx, message):
        raise kind(f"{controls}\nforged")

    id = shop.send("bank", topic)
    with stack.running(worker_for(stack, topic, handler)):
        bank.concluded(id)
    assert r"\x1b\x9b\u061c\u200e\u200f\u202a\u202e\u2066\u2069" in caplog.text
    assert not set(controls) & set(caplog.text)
    assert "\nforged" not in caplog.text
    assert ("in handler\n" in caplog.text) == (kind is OSError)


@both_kinds
def test_a_deferred_posting_is_answered_later(connect, shop, bank, topic):
    stack = connect(bank.app_url)

    async def handler(tx, message):
        return postack.defer(datetime.now(UTC) + timedelta(days=1))

    def answer(verdict):
        stack.commit(lambda tx: stack.client.answer(tx, "shop", id, verdict))

    id = shop.send("bank", topic)
    bank.received(id)
    with pytest.raises(postack.TooEarly):
        answer(postack.ok())
    assert stack.call(worker_for(stack, topic, handler).run_until_idle()) == 1
    answer(postack.ok([1]))
    with pytest.raises(postack.VerdictConflict):
        answer(postack.rejected())
    assert bank.concluded(id).result == b"[1]"


@only("session-psycopg", "connection-psycopg2", "async-session-asyncpg")
def test_a_handler_has_a_transaction_on_an_engine_in_autocommit(connect, shop, bank, topic):
    stack = connect(bank.app_url, isolation_level="AUTOCOMMIT")

    async def handler(tx, message):
        await stack.execute(tx, effect(message))
        raise postack.RejectAndRollBack("no")

    id = shop.send("bank", topic)
    with stack.running(worker_for(stack, topic, handler)):
        assert (bank.concluded(id).result, bank.effects(id)) == (b'"no"', 0)


class Base(DeclarativeBase):
    pass


class Seat(Base):
    __tablename__ = "seats"
    id: Mapped[str] = mapped_column(primary_key=True)


@only("session-psycopg", "async-session-asyncpg")
def test_a_session_commits_with_the_verdict_or_not_at_all(connect, shop, bank, topic):
    stack = connect(bank.app_url)
    bank.rows("CREATE TABLE IF NOT EXISTS seats (id text PRIMARY KEY); GRANT ALL ON seats TO app")
    taken = bank.value("INSERT INTO seats VALUES (%s) RETURNING id", unique())

    async def handler(session, message):
        session.add(Seat(id=message.id))
        match message.payload.decode():
            case "commit" | "rollback" | "close" as method:
                await resolved(getattr(session, method)())
            case "unflushed duplicate":
                session.add(Seat(id=taken))
            case "duplicate":
                session.add(Seat(id=taken))
                try:
                    await resolved(session.flush())
                except IntegrityError as error:
                    raise postack.RejectAndRollBack("taken") from error
        return postack.ok()

    expected = {
        "add": ("OK", 1),
        "duplicate": ("REJECTED", 0),
        "unflushed duplicate": ("DEAD_LETTER", 0),
        "commit": ("DEAD_LETTER", 1),
        "rollback": ("DEAD_LETTER", 0),
        "close": ("DEAD_LETTER", 0),
    }
    ids = {name: shop.send("bank", topic, name.encode()) for name in expected}
    with stack.running(worker_for(stack, topic, handler), concurrency=1):
        rows = {name: bank.concluded(id) for name, id in ids.items()}

    count = "SELECT count(*) FROM seats WHERE id = %s"
    assert {name: (state(row), bank.value(count, row.id)) for name, row in rows.items()} == expected
    assert ESCAPED in rows["commit"].last_error
    assert "seats_pkey" in rows["unflushed duplicate"].last_error
    assert taken not in rows["unflushed duplicate"].last_error
