"""SQLAlchemy 2, blocking."""

from collections.abc import AsyncIterator, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import Any

from sqlalchemy import Connection, Engine, text
from sqlalchemy.orm import Session, scoped_session, sessionmaker

from postack._drivers.base import Handle, Link, Links, connecting, noticing_loss
from postack._drivers.notifications import Listener, hear
from postack._errors import Invalid
from postack._statement import Row


def handle(tx: object) -> Handle | None:
    return _Handle(tx) if isinstance(tx, Connection | Session | scoped_session) else None


def links(database: object, *, blocking: bool) -> Links | None:
    sessions = database if isinstance(database, sessionmaker) else None
    engine = database if sessions is None else engine_of(sessions.kw)
    if not blocking or not isinstance(engine, Engine):
        return None
    require_postgresql(engine)
    return lambda *, private: _Link(engine, sessions, private=private)


def engine_of(session_options: Mapping[str, object]) -> object:
    if session_options.get("bind") is None or session_options.get("binds"):
        raise Invalid("the sessionmaker must be bound to one engine, so that a handler has one transaction")
    return session_options["bind"]


def require_postgresql(engine: Engine) -> None:
    if engine.name != "postgresql" or engine.driver not in ("psycopg", "psycopg2", "asyncpg"):
        raise Invalid(f"the engine is {engine.name}+{engine.driver}: use postgresql with psycopg, psycopg2 or asyncpg")


def private_copy(engine: Engine) -> Engine:
    """An engine with a pool of its own, which connects as the application's does, through the same event hooks."""
    return Engine(engine.pool.recreate(), engine.dialect, engine.url, hide_parameters=True)


def has_connected(engine: Engine) -> bool:
    """An engine's first connection sets its dialect up. Only one pool's connections take turns at that, not copies'."""
    return getattr(engine.dialect, "default_isolation_level", None) is not None


def execute(connection: Connection, sql: str, values: Mapping[str, object]) -> Sequence[Row]:
    result = connection.execute(text(sql), values)
    return [row._asdict() for row in result] if result.returns_rows else []


def autocommits(connection: Connection) -> bool:
    return bool(getattr(connection.connection.dbapi_connection, "autocommit", False))


def leave_autocommit(connection: Connection) -> None:
    """On an engine in AUTOCOMMIT, `begin` would begin nothing."""
    if autocommits(connection):
        connection.execution_options(isolation_level="READ COMMITTED")


class _Handle(Handle):
    blocking = True
    native: Connection | Session | scoped_session[Any]

    async def execute(self, sql: str, values: Mapping[str, object]) -> Sequence[Row]:
        return execute(self._connection(), sql, values)

    async def autocommits(self) -> bool:
        return autocommits(self._connection())

    async def hear(self, listener: Listener) -> None:
        connection = self._connection()
        try:
            hear(connection.connection.driver_connection, listener)
        finally:
            connection.invalidate()

    async def flush(self) -> None:
        if not isinstance(self.native, Connection):
            self.native.flush()

    def _connection(self) -> Connection:
        return self.native if isinstance(self.native, Connection) else self.native.connection()


class _Link(Link):
    """A private link keeps its connection. Any other gives it back to the application's pool after each use."""

    def __init__(self, engine: Engine, sessions: sessionmaker[Any] | None, *, private: bool) -> None:
        self._engine = engine
        self._sessions = sessions
        self._copy = private_copy(engine) if private else None
        self._kept: Connection | None = None

    @asynccontextmanager
    async def autocommit(self) -> AsyncIterator[Handle]:
        if self._copy is None:
            with self._borrow() as connection:
                yield _Handle(connection.execution_options(isolation_level="AUTOCOMMIT"))
            return
        with connecting():
            if not has_connected(self._engine):
                self._engine.connect().close()
            kept = self._kept = self._kept or self._copy.connect().execution_options(isolation_level="AUTOCOMMIT")
        with noticing_loss(lambda: kept.invalidated):
            yield _Handle(kept)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Handle]:
        # Inside `with ...begin()`, SQLAlchemy refuses any statement after a handler's own commit() or rollback().
        with self._borrow() as connection:
            leave_autocommit(connection)
            if self._sessions is None:
                with connection.begin():
                    yield _Handle(connection)
            else:
                with self._sessions(bind=connection) as session, session.begin():
                    yield _Handle(session)

    async def close(self) -> None:
        kept, self._kept = self._kept, None
        if kept is not None:
            # Unlike a return to the pool, this closes the connection and sends nothing on it.
            kept.invalidate()
            kept.close()

    @contextmanager
    def _borrow(self) -> Iterator[Connection]:
        with connecting():
            connection = self._engine.connect()
        with connection, noticing_loss(lambda: connection.invalidated):
            yield connection
