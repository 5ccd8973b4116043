"""Django's connections. Each thread has its own, so a handler's use of the ORM is in the handler's transaction."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext
from typing import Any

from django.db import connections, transaction
from django.db.backends.base.base import BaseDatabaseWrapper
from django.utils.connection import ConnectionProxy

from postack._drivers.base import Handle, Link, Links, connecting, noticing_loss, pyformat
from postack._drivers.notifications import Listener, hear
from postack._errors import Invalid
from postack._statement import Row


def handle(tx: object) -> Handle | None:
    return _Handle(tx) if isinstance(tx, BaseDatabaseWrapper | ConnectionProxy) else None


def links(database: Any, *, blocking: bool) -> Links | None:
    if not blocking or not isinstance(database, BaseDatabaseWrapper | ConnectionProxy):
        return None
    alias = database.alias
    if database.vendor != "postgresql":
        raise Invalid(f"Django's database {alias!r} is {database.vendor}: postack needs PostgreSQL")
    return lambda *, private: _Link(alias, private=private)


class _Handle(Handle):
    blocking = True

    async def execute(self, sql: str, values: Mapping[str, object]) -> Sequence[Row]:
        with self.native.cursor() as cursor:
            cursor.execute(pyformat(sql), values)
            names = [column[0] for column in cursor.description or ()]
            return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()] if names else []

    async def autocommits(self) -> bool:
        return bool(self.native.get_autocommit())

    async def hear(self, listener: Listener) -> None:
        hear(self.native.connection, listener)


class _Link(Link):
    """Unless private, it uses the thread's connection. In a `TestCase`, that is inside the test's transaction."""

    def __init__(self, alias: str, *, private: bool) -> None:
        self._alias = alias
        self._private = private
        self._wrapper: BaseDatabaseWrapper | None = None

    @asynccontextmanager
    async def autocommit(self) -> AsyncIterator[Handle]:
        async with self._connected() as wrapper:
            with transaction.atomic(self._alias) if wrapper.in_atomic_block else nullcontext():
                yield _Handle(wrapper)

    @asynccontextmanager
    async def transaction(self) -> AsyncIterator[Handle]:
        async with self._connected() as wrapper:
            with transaction.atomic(self._alias):
                yield _Handle(wrapper)

    async def close(self) -> None:
        wrapper, self._wrapper = self._wrapper, None
        if wrapper is not None:
            for opened in [wrapper] if self._private else connections.all(initialized_only=True):
                if not opened.in_atomic_block:
                    opened.close()

    @asynccontextmanager
    async def _connected(self) -> AsyncIterator[BaseDatabaseWrapper]:
        wrapper = self._wrapper = self._wrapper or self._new_wrapper()
        with connecting():
            # Under the setting AUTOCOMMIT = False, `atomic` would commit nothing.
            if not wrapper.get_autocommit() and not wrapper.in_atomic_block:
                wrapper.set_autocommit(True)
        connection = wrapper.connection
        try:
            with noticing_loss(lambda: connection.closed):
                yield wrapper
        except Exception:
            # The handler may have broken its connection to another database, too.
            if connection.closed or any(_is_broken(other) for other in connections.all(initialized_only=True)):
                await self.close()
            raise
        if wrapper.settings_dict["OPTIONS"].get("pool"):
            await self.close()

    def _new_wrapper(self) -> BaseDatabaseWrapper:
        if not self._private:
            return connections[self._alias]
        wrapper = connections[self._alias].copy()
        wrapper.settings_dict["OPTIONS"].pop("pool", None)
        return wrapper


def _is_broken(wrapper: BaseDatabaseWrapper) -> bool:
    return wrapper.errors_occurred and wrapper.connection is not None and not wrapper.is_usable()
