"""What postack needs of a driver.

Every method is `async`, so that all the code above is written once. Those of a blocking driver never suspend, and
`block_on` runs them with no event loop.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine, Iterator, Mapping, Sequence
from contextlib import AbstractAsyncContextManager, contextmanager
from typing import Any, ClassVar, Protocol, TypeVar

from postack._drivers.notifications import Listener
from postack._errors import Unavailable, describe, driver_error
from postack._statement import Row, Statement

T = TypeVar("T")


class Handle(ABC):
    """A connection or a session of the application's kind."""

    blocking: ClassVar[bool]

    def __init__(self, native: Any) -> None:
        self.native = native

    @abstractmethod
    async def execute(self, sql: str, values: Mapping[str, object]) -> Sequence[Row]: ...

    @abstractmethod
    async def autocommits(self) -> bool:
        """Whether the next statement would commit by itself."""

    @abstractmethod
    async def hear(self, listener: Listener) -> None:
        """Passes on notifications until the listener is closed."""

    async def flush(self) -> None:  # noqa: B027
        """Sends the writes that an ORM holds back."""

    async def run(self, statement: Statement[T]) -> T:
        try:
            rows = await self.execute(statement.sql, statement.values)
        except Exception as error:
            if typed := statement.typed(error):
                raise typed from driver_error(error)
            raise
        return statement.read(rows)


class Link(ABC):
    """One connection at a time, made when needed. It raises `Unavailable` if that fails or the connection is lost."""

    @abstractmethod
    def autocommit(self) -> AbstractAsyncContextManager[Handle]: ...

    @abstractmethod
    def transaction(self) -> AbstractAsyncContextManager[Handle]: ...

    @abstractmethod
    async def close(self) -> None:
        """Lets the connection go. The link can be used again."""

    async def run(self, statement: Statement[T]) -> T:
        try:
            async with self.autocommit() as handle:
                return await handle.run(statement)
        except Exception as error:
            # An error that postack does not know may be the server's, such as a primary that has become a standby.
            if statement.typed(error) is None:
                await self.close()
            raise


class Links(Protocol):
    def __call__(self, *, private: bool) -> Link:
        """A new link. A private one does not draw on the application's pool, which therefore cannot starve it."""


def block_on(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that never suspends."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        value: T = finished.value
        return value
    coroutine.close()
    raise RuntimeError("a blocking call tried to wait for an event loop")


@contextmanager
def connecting() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise Unavailable(f"cannot connect to the database: {describe(error)}") from driver_error(error)


@contextmanager
def noticing_loss(is_lost: Callable[[], object]) -> Iterator[None]:
    """Judges by the connection, since a handler's error may be about some other one."""
    try:
        yield
    except Exception as error:
        if is_lost():
            raise Unavailable(f"lost the connection to the database: {describe(error)}") from driver_error(error)
        raise


def pyformat(sql: str) -> str:
    """Rewrites `:name` as `%(name)s`."""
    return re.sub(r":(\w+)", r"%(\1)s", sql)
