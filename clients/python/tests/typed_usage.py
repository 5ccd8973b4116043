"""Checked by mypy, and never run. An `ignore` that has become needless is an error there."""

from typing import assert_type

import psycopg
from django.db import connection
from django.db.backends.base.base import BaseDatabaseWrapper
from sqlalchemy import Connection, Engine
from sqlalchemy.ext.asyncio import AsyncEngine, AsyncSession, async_sessionmaker
from sqlalchemy.orm import Session, sessionmaker

from postack import AsyncClient, AsyncWorker, Client, Message, Verdict, Worker, ok


def the_database_decides_the_kind_of_transaction(engine: Engine, async_engine: AsyncEngine) -> None:
    assert_type(Worker(Client("dbname=shop")), Worker[psycopg.Connection])
    assert_type(Worker(Client(engine)), Worker[Connection])
    assert_type(Worker(Client(sessionmaker(engine))), Worker[Session])
    assert_type(Worker(Client(connection)), Worker[BaseDatabaseWrapper])
    assert_type(AsyncWorker(AsyncClient(async_sessionmaker(async_engine))), AsyncWorker[AsyncSession])


def mistakes_are_type_errors(client: Client[Session], session: Session, async_session: AsyncSession) -> None:
    def wrong_transaction(tx: Connection, message: Message) -> Verdict:
        return ok()

    def no_outcome(tx: Session, message: Message) -> None:
        pass

    Worker(client).handle("charge")(wrong_transaction)  # type: ignore[arg-type]
    Worker(client).handle("charge")(no_outcome)  # type: ignore[arg-type]
    client.post(async_session, "bank", {})  # type: ignore[arg-type]
    client.post(session, "bank", {}, kind="charge")  # type: ignore[call-arg]
