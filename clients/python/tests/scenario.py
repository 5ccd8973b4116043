"""The program that the scenarios shared by all clients drive. It uses only the public API.

scenario.py psycopg|sqlalchemy-async call DATABASE_URL
scenario.py psycopg|sqlalchemy-async work DATABASE_URL CONCURRENCY
"""

import asyncio
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

import psycopg

import postack

GRACE = 5
EFFECT = """INSERT INTO effects (kind, producer, consumer, id, payload, attempt)
    VALUES (%s, %s, %s, %s, %s, %s)"""
STATEMENTS = {
    "block": "SELECT pg_advisory_xact_lock_shared(7)",
    "swallow": "SELECT 1/0",
    "commit": "COMMIT",
    "rollback": "ROLLBACK",
}
ERRORS = {
    postack.Invalid: "invalid",
    postack.TooLarge: "too_large",
    postack.IdConflict: "id_conflict",
    postack.NotFound: "not_found",
    postack.TooEarly: "too_early",
    postack.VerdictConflict: "verdict_conflict",
    postack.WaitTimeout: "timeout",
}


def payload_of(request: dict[str, Any]) -> object:
    return bytes.fromhex(request["hex"]) if "hex" in request else request.get("payload", b"")


def options_of(request: dict[str, Any]) -> dict[str, Any]:
    times = {name: datetime.fromisoformat(request[name]) for name in ("not_before", "expires_at") if name in request}
    return dict({name: request[name] for name in ("id", "type", "key", "metadata") if name in request}, **times)


def verdict_of(request: dict[str, Any]) -> postack.Verdict:
    return (postack.ok if request["ok"] else postack.rejected)(payload_of(request))


def shown(verdict: postack.Verdict) -> object:
    return {"ok": verdict.ok, "hex": verdict.answer.hex(), "reason": verdict.reason}


def reply(**fields: object) -> None:
    print(json.dumps(fields), flush=True)


@contextmanager
def replying_to_errors() -> Iterator[None]:
    try:
        yield
    except tuple(ERRORS) as error:
        reply(error=ERRORS[type(error)])


def order_of(payload: object) -> str:
    return str(payload.get("do", "")) if isinstance(payload, dict) else ""


def outcome_of(payload: Any) -> Any:
    match order_of(payload):
        case "reject":
            return postack.rejected(payload)
        case "reject_and_roll_back":
            raise postack.RejectAndRollBack(payload)
        case "defer":
            return postack.defer()
        case "fail":
            raise RuntimeError("told to fail")
        case "give_up":
            raise postack.GiveUp("told to give up")
        case "nothing":
            return None
        case "snooze":
            raise postack.Snooze(payload["seconds"])
    return postack.ok(payload)


def posting_effect(message: postack.Message) -> tuple[object, ...]:
    return "posting", message.producer, "bank", message.id, message.payload, message.attempt


def result_effect(result: postack.Result) -> tuple[object, ...]:
    return "result", "shop", result.consumer, result.id, result.verdict.answer, result.attempt


def fail_if_bad(result: postack.Result) -> None:
    if result.id.startswith("bad-result"):
        raise RuntimeError("told to fail")


def call_with_psycopg(url: str) -> None:
    client = postack.Client(url)

    def perform(request: dict[str, Any]) -> object:
        if request["op"] == "wait":
            return shown(client.wait(request["id"], timeout=request["timeout"]))
        with psycopg.connect(url) as tx, tx.transaction(force_rollback=request.get("rollback", False)):
            match request["op"]:
                case "post":
                    return client.post(tx, request["consumer"], payload_of(request), **options_of(request)).id
                case "cancel":
                    return client.cancel(tx, request["id"])
                case "recall":
                    return client.recall(tx, request["id"])
                case "answer":
                    client.answer(tx, request["producer"], request["id"], verdict_of(request))
                    return None
        raise ValueError(f"unknown op {request['op']!r}")

    for line in sys.stdin:
        with replying_to_errors():
            reply(value=perform(json.loads(line)))


def work_with_psycopg(url: str, concurrency: int) -> None:
    worker = postack.Worker(postack.Client(url))

    @worker.handle("order")
    def order(tx: psycopg.Connection, message: postack.Message) -> Any:
        payload = message.json()
        tx.execute(EFFECT, posting_effect(message))
        if statement := STATEMENTS.get(order_of(payload)):
            with suppress(psycopg.errors.DivisionByZero):
                tx.execute(statement)
        return outcome_of(payload)

    @worker.on_result
    def answered(tx: psycopg.Connection, result: postack.Result) -> None:
        tx.execute(EFFECT, result_effect(result))
        fail_if_bad(result)

    worker.run(concurrency=concurrency, grace=GRACE)


async def with_sqlalchemy(url: str, concurrency: int | None) -> None:
    from sqlalchemy import exc, make_url
    from sqlalchemy.ext.asyncio import AsyncSession, async_sessionmaker, create_async_engine

    engine = create_async_engine(
        make_url(url).set(drivername="postgresql+psycopg"),
        pool_size=concurrency or 1,
        max_overflow=0,
        pool_pre_ping=concurrency is None,
        connect_args={"prepare_threshold": None},
    )
    sessions = async_sessionmaker(engine)
    client = postack.AsyncClient(sessions)
    worker = postack.AsyncWorker(client)

    @worker.handle("order")
    async def order(session: AsyncSession, message: postack.Message) -> Any:
        payload = message.json()
        connection = await session.connection()
        await connection.exec_driver_sql(EFFECT, posting_effect(message))
        if statement := STATEMENTS.get(order_of(payload)):
            with suppress(exc.DataError):
                await connection.exec_driver_sql(statement)
        return outcome_of(payload)

    @worker.on_result
    async def answered(session: AsyncSession, result: postack.Result) -> None:
        await (await session.connection()).exec_driver_sql(EFFECT, result_effect(result))
        fail_if_bad(result)

    async def perform(request: dict[str, Any]) -> object:
        if request["op"] == "wait":
            return shown(await client.wait(request["id"], timeout=request["timeout"]))
        async with sessions.begin() as tx:
            match request["op"]:
                case "post":
                    receipt = await client.post(tx, request["consumer"], payload_of(request), **options_of(request))
                    if request.get("rollback"):
                        await tx.rollback()
                    return receipt.id
                case "cancel":
                    return await client.cancel(tx, request["id"])
                case "recall":
                    return await client.recall(tx, request["id"])
                case "answer":
                    await client.answer(tx, request["producer"], request["id"], verdict_of(request))
                    return None
        raise ValueError(f"unknown op {request['op']!r}")

    if concurrency is None:
        while line := await asyncio.to_thread(sys.stdin.readline):
            with replying_to_errors():
                reply(value=await perform(json.loads(line)))
    else:
        await worker.run(concurrency=concurrency, grace=GRACE)
    await engine.dispose()


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO)
    match sys.argv[1:]:
        case ["psycopg", "call", url]:
            call_with_psycopg(url)
        case ["psycopg", "work", url, concurrency]:
            work_with_psycopg(url, int(concurrency))
        case ["sqlalchemy-async", "call", url]:
            asyncio.run(with_sqlalchemy(url, None))
        case ["sqlalchemy-async", "work", url, concurrency]:
            asyncio.run(with_sqlalchemy(url, int(concurrency)))
        case _:
            sys.exit(__doc__)
