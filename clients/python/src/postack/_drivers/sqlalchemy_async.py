"""SQLAlchemy 2, async. It is apart from the blocking driver because importing it needs greenlet."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any

from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, AsyncSession, async_scoped_session, async_sessionmaker

from postack._drivers import sqlalchemy as sync
from postack._drivers.base import Handle, Link, Links, connecting, noticing_loss
from postack._drivers.notifications import Listener, hear_async
from postack._statement import Row


def handle(tx: object) -> Handle | None:
    return _Handle(tx) if isinstance(tx, AsyncConnection | AsyncSession | async_scoped_session) else None


def links(database: object, *, blocking: bool) -> Links | None:
    sessions = database if isinstance(database, async_sessionmaker) else None
    engine = database if sessions is None else sync.engine_of(sessions.kw)
    if blocking or not isinstance(engine, AsyncEngine):
        return None
    sync.require_postgresql(engine.sync_engine)
    return lambda *, private: _Link(engine, sessions, private=private)


class _Handle(Handle):
    blocking = False
    native: AsyncConnection | AsyncSession | async_scoped_session[Any]

    async def execute(self, sql: str, values: Mapping[str, object]) -> Sequence[Row]:
        return await (await self._connection()).run_sync(sync.execute, sql, values)

    async def autocommits(self) -> bool:
        return await (await self._connection()).run_sync(sync.autocommits)

    async def hear(self, listener: Listener) -> None:
        connection = await self._connection()
        try:
            await hear_async((await connection.get_raw_connection()).driver_connection, listener)
        finally:
            await connection.invalidate()

    async def flush(self) -> None:
        if not isinstance(self.native, AsyncConnection):
            await self.native.flush()

    async def _connection(self) -> AsyncConnection:
        return self.native if isinstance(self.native, AsyncConnection) else await self.native.connection()


class _Link(Link):
    def __init__(self, engine: AsyncEngine, sessions: async_sessionmaker[Any] | None, *, private: bool) -> None:
        self._engine = engine
        self._sessions = sessions
        self._copy = AsyncEngine(sync.private_copy(engine.sync_engine)) if private else None
        self._kept: AsyncConnection | None = None

    @asynccontextmanager
    async def autocommit(self) -> AsyncIterator[Handle]:
        if self._copy is None:
            async with self._borrow() as connection:
                yield _Handle(await connection.execution_options(isolation_level="AUTOCOMMIT"))
            return
        if self._kept is not None and self._kept.invalidated:
            # SQLAlchemy gives a connection up when a statement on it is cancelled.
            await self.close()
        with connecting():
            if not sync.has_connected(self._engine.sync_engine):
                await (await self._engine.connect()).close()
            if (kept := self._kept) is None:
                kept = self._kept = await self._copy.connect()
                await kept.execution_options(isolation_level="AUTOCOMMIT")
        with noticing_loss(lambda: kept.invalidated):
            yield _Handle(kept)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Handle]:
        async with self._borrow() as connection:
            await connection.run_sync(sync.leave_autocommit)
            if self._sessions is None:
                async with connection.begin():
                    yield _Handle(connection)
            else:
                async with self._sessions(bind=connection) as session, session.begin():
                    yield _Handle(session)

    async def close(self) -> None:
        kept, self._kept = self._kept, None
        if kept is not None:
            await kept.invalidate()
            await kept.close()

    @asynccontextmanager
    async def _borrow(self) -> AsyncIterator[AsyncConnection]:
        with connecting():
            connection = await self._engine.connect()
        try:
            with noticing_loss(lambda: connection.invalidated):
                yield connection
        finally:
            await connection.close()
