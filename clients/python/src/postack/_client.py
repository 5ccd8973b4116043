"""The clients: what an application calls inside its own transactions."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, Unpack, overload

from postack import _drivers, _posting
from postack._drivers.base import block_on
from postack._errors import Why
from postack._outcomes import Verdict
from postack._posting import PostOptions
from postack._sql import Recalled, Sql
from postack._values import Duration, Label
from postack._waiting import AsyncWaiter, Waiter

if TYPE_CHECKING:
    import psycopg
    from django.db.backends.base.base import BaseDatabaseWrapper
    from sqlalchemy import Connection, Engine
    from sqlalchemy.ext.asyncio import (
        AsyncConnection,
        AsyncEngine,
        AsyncSession,
        async_scoped_session,
        async_sessionmaker,
    )
    from sqlalchemy.orm import Session, scoped_session, sessionmaker

    _Psycopg: TypeAlias = psycopg.Connection[Any] | psycopg.Cursor[Any] | psycopg.Transaction
    _AsyncPsycopg: TypeAlias = psycopg.AsyncConnection[Any] | psycopg.AsyncCursor[Any] | psycopg.AsyncTransaction
    Transaction: TypeAlias = _Psycopg | Connection | Session | scoped_session[Any] | BaseDatabaseWrapper
    AsyncTransaction: TypeAlias = _AsyncPsycopg | AsyncConnection | AsyncSession | async_scoped_session[Any]

Tx = TypeVar("Tx")
"""What a worker's handlers get as their transaction."""
_Session = TypeVar("_Session", bound="Session")
_AsyncSession = TypeVar("_AsyncSession", bound="AsyncSession")
_Row = TypeVar("_Row")


class Client(Generic[Tx]):
    """A participant's outbox and inbox. It holds no connection while idle, and threads can share it.

    `database` is how `wait` and workers connect, and decides what handlers get as their transaction.
    """

    @overload
    def __init__(self: Client[psycopg.Connection], database: str, *, schema: str = ...) -> None: ...
    @overload
    def __init__(self: Client[Connection], database: Engine, *, schema: str = ...) -> None: ...
    @overload
    def __init__(self: Client[_Session], database: sessionmaker[_Session], *, schema: str = ...) -> None: ...
    @overload
    def __init__(self: Client[BaseDatabaseWrapper], database: BaseDatabaseWrapper, *, schema: str = ...) -> None: ...
    @overload
    def __init__(
        self: Client[psycopg.Connection[_Row]], database: Callable[[], psycopg.Connection[_Row]], *, schema: str = ...
    ) -> None: ...
    def __init__(self, database: object, *, schema: str = "postack") -> None:
        self._sql = Sql(schema)
        self._links = _drivers.links(database, blocking=True)
        self._waiter = Waiter(self._links, self._sql)

    def post(self, tx: Transaction, consumer: str, payload: object, **options: Unpack[PostOptions]) -> Receipt:
        """Records a posting, which leaves if `tx` commits. A payload of bytes goes as it is, and any other as JSON."""
        id = block_on(_posting.post(_drivers.handle(tx, blocking=True), self._sql, consumer, payload, options))
        return Receipt(id, self._waiter)

    def wait(self, id: Label | Receipt, *, timeout: Duration | None = 30) -> Verdict:
        """The verdict on a posting that has committed, or raises `WaitTimeout`. None waits for ever."""
        return self._waiter.wait(_id_of(id), timeout)

    def why(self, id: Label | Receipt) -> Why | None:
        """What holds a posting up, or None if it is finished or unknown."""
        return self._waiter.why(_id_of(id))

    def cancel(self, tx: Transaction, id: Label) -> bool:
        """Withdraws a posting that has not left. False if it is too late."""
        return block_on(_drivers.handle(tx, blocking=True).run(self._sql.cancel(id)))

    def recall(self, tx: Transaction, id: Label) -> Recalled:
        """Cancels a posting, or else asks the consumer for it back. The verdict tells what came of asking."""
        return block_on(_drivers.handle(tx, blocking=True).run(self._sql.recall(id)))

    def answer(self, tx: Transaction, producer: str, id: Label, verdict: Verdict) -> None:
        """Gives the verdict on a posting that its handler deferred."""
        block_on(_drivers.handle(tx, blocking=True).run(self._sql.answer(producer, id, verdict)))


class AsyncClient(Generic[Tx]):
    """`Client` for asyncio. Use it on one event loop at a time."""

    @overload
    def __init__(self: AsyncClient[psycopg.AsyncConnection], database: str, *, schema: str = ...) -> None: ...
    @overload
    def __init__(self: AsyncClient[AsyncConnection], database: AsyncEngine, *, schema: str = ...) -> None: ...
    @overload
    def __init__(
        self: AsyncClient[_AsyncSession], database: async_sessionmaker[_AsyncSession], *, schema: str = ...
    ) -> None: ...
    @overload
    def __init__(
        self: AsyncClient[psycopg.AsyncConnection[_Row]],
        database: Callable[[], Awaitable[psycopg.AsyncConnection[_Row]]],
        *,
        schema: str = ...,
    ) -> None: ...
    def __init__(self, database: object, *, schema: str = "postack") -> None:
        self._sql = Sql(schema)
        self._links = _drivers.links(database, blocking=False)
        self._waiter = AsyncWaiter(self._links, self._sql)

    async def post(
        self, tx: AsyncTransaction, consumer: str, payload: object, **options: Unpack[PostOptions]
    ) -> AsyncReceipt:
        """Records a posting, which leaves if `tx` commits. A payload of bytes goes as it is, and any other as JSON."""
        id = await _posting.post(_drivers.handle(tx, blocking=False), self._sql, consumer, payload, options)
        return AsyncReceipt(id, self._waiter)

    async def wait(self, id: Label | AsyncReceipt, *, timeout: Duration | None = 30) -> Verdict:
        """The verdict on a posting that has committed, or raises `WaitTimeout`. None waits for ever."""
        return await self._waiter.wait(_id_of(id), timeout)

    async def why(self, id: Label | AsyncReceipt) -> Why | None:
        """What holds a posting up, or None if it is finished or unknown."""
        return await self._waiter.why(_id_of(id))

    async def cancel(self, tx: AsyncTransaction, id: Label) -> bool:
        """Withdraws a posting that has not left. False if it is too late."""
        return await _drivers.handle(tx, blocking=False).run(self._sql.cancel(id))

    async def recall(self, tx: AsyncTransaction, id: Label) -> Recalled:
        """Cancels a posting, or else asks the consumer for it back. The verdict tells what came of asking."""
        return await _drivers.handle(tx, blocking=False).run(self._sql.recall(id))

    async def answer(self, tx: AsyncTransaction, producer: str, id: Label, verdict: Verdict) -> None:
        """Gives the verdict on a posting that its handler deferred."""
        await _drivers.handle(tx, blocking=False).run(self._sql.answer(producer, id, verdict))


@dataclass(frozen=True, slots=True)
class Receipt:
    """Names a posting. Its `id` is all that `Client.wait` needs, in any process."""

    id: str
    _waiter: Waiter = field(repr=False, compare=False)

    def wait(self, *, timeout: Duration | None = 30) -> Verdict:
        """The verdict, or raises `WaitTimeout`. Call it after the commit."""
        return self._waiter.wait(self.id, timeout)


@dataclass(frozen=True, slots=True)
class AsyncReceipt:
    """Names a posting. Its `id` is all that `AsyncClient.wait` needs, in any process."""

    id: str
    _waiter: AsyncWaiter = field(repr=False, compare=False)

    async def wait(self, *, timeout: Duration | None = 30) -> Verdict:
        """The verdict, or raises `WaitTimeout`. Call it after the commit."""
        return await self._waiter.wait(self.id, timeout)


def _id_of(posting: Label | Receipt | AsyncReceipt) -> Label:
    return posting.id if isinstance(posting, Receipt | AsyncReceipt) else posting
