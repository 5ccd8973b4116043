"""psycopg 3, blocking and async."""

from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import psycopg
from psycopg.conninfo import conninfo_to_dict
from psycopg.pq import TransactionStatus
from psycopg.rows import dict_row

from postack._drivers.base import Handle, Link, Links, connecting, noticing_loss, pyformat
from postack._drivers.notifications import Listener, hear, hear_async
from postack._errors import Invalid
from postack._statement import Row


def handle(tx: object) -> Handle | None:
    if isinstance(tx, psycopg.Transaction | psycopg.AsyncTransaction | psycopg.Cursor | psycopg.AsyncCursor):
        tx = tx.connection
    if isinstance(tx, psycopg.Connection):
        return _Handle(tx)
    return _AsyncHandle(tx) if isinstance(tx, psycopg.AsyncConnection) else None


def links(database: Any, *, blocking: bool) -> Links | None:
    if isinstance(database, str):
        kind = psycopg.Connection if blocking else psycopg.AsyncConnection
        # Prepared statements fail behind many transaction poolers.
        database = partial(kind.connect, prepare_threshold=None, **_parameters(database))
    elif not callable(database):
        return None
    return lambda *, private: _Link(database) if blocking else _AsyncLink(database)


def _parameters(url: str) -> dict[str, Any]:
    try:
        return {"connect_timeout": 10, "client_encoding": "utf8"} | conninfo_to_dict(url)
    except psycopg.ProgrammingError:
        # The driver's error quotes the string, with its password.
        raise Invalid("the database's URL is not a libpq connection string, like postgres://USER@HOST/NAME") from None


class _Handle(Handle):
    blocking = True
    native: psycopg.Connection[Any]

    async def execute(self, sql: str, values: Mapping[str, object]) -> Sequence[Row]:
        # The connection's own factories may want other placeholders, or give other rows.
        with psycopg.Cursor(self.native, row_factory=dict_row) as cursor:
            cursor.execute(pyformat(sql), values, prepare=False)
            return cursor.fetchall() if cursor.description else []

    async def autocommits(self) -> bool:
        return self.native.autocommit and self.native.info.transaction_status == TransactionStatus.IDLE

    async def hear(self, listener: Listener) -> None:
        hear(self.native, listener)


class _AsyncHandle(Handle):
    blocking = False
    native: psycopg.AsyncConnection[Any]

    async def execute(self, sql: str, values: Mapping[str, object]) -> Sequence[Row]:
        async with psycopg.AsyncCursor(self.native, row_factory=dict_row) as cursor:
            await cursor.execute(pyformat(sql), values, prepare=False)
            return await cursor.fetchall() if cursor.description else []

    async def autocommits(self) -> bool:
        return self.native.autocommit and self.native.info.transaction_status == TransactionStatus.IDLE

    async def hear(self, listener: Listener) -> None:
        await hear_async(self.native, listener)


class _Link(Link):
    def __init__(self, connect: Callable[[], psycopg.Connection[Any]]) -> None:
        self._connect = connect
        self._connection: psycopg.Connection[Any] | None = None

    @asynccontextmanager
    async def autocommit(self) -> AsyncIterator[Handle]:
        connection = self._connection
        if connection is None or connection.info.transaction_status != TransactionStatus.IDLE:
            await self.close()
            with connecting():
                connection = self._connection = self._connect()
                connection.commit()
                connection.set_autocommit(True)
        with noticing_loss(lambda: connection.closed):
            yield _Handle(connection)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Handle]:
        async with self.autocommit() as handle:
            with handle.native.transaction():
                yield handle

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()


class _AsyncLink(Link):
    def __init__(self, connect: Callable[[], Awaitable[psycopg.AsyncConnection[Any]]]) -> None:
        self._connect = connect
        self._connection: psycopg.AsyncConnection[Any] | None = None

    @asynccontextmanager
    async def autocommit(self) -> AsyncIterator[Handle]:
        connection = self._connection
        if connection is None or connection.info.transaction_status != TransactionStatus.IDLE:
            await self.close()
            with connecting():
                connection = self._connection = await self._connect()
                await connection.commit()
                await connection.set_autocommit(True)
        with noticing_loss(lambda: connection.closed):
            yield _AsyncHandle(connection)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Handle]:
        async with self.autocommit() as handle, handle.native.transaction():
            yield handle

    async def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            await connection.close()
