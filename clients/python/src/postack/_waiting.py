"""Polls for verdicts. All who wait on one client share a connection, which is open only while someone waits."""

import asyncio
import concurrent.futures
import math
import threading
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Generic, TypeVar

from postack import _values
from postack._drivers.base import Link, Links
from postack._errors import Unavailable, WaitTimeout, Why, describe, sqlstate
from postack._lanes import TaskLane, ThreadLane, Work, within
from postack._outcomes import Verdict
from postack._sql import Sql

L = TypeVar("L")

_FIRST_PAUSE = 0.005
_LONGEST_PAUSE = 0.25
_LEAST_PATIENCE = 3.0
"""The seconds that a poll gets even when the time is nearly up, so that `timeout=0` looks once."""
_MOST_PATIENCE = 30.0
_EXPLAINING = 1.0
"""The seconds that a wait spends on asking why, once its time is up."""
_CLOSING = 1.0
_PENDING = "it is still pending"


class Waiter:
    def __init__(self, links: Links, sql: Sql) -> None:
        self._sql = sql
        self._lane = _Shared(lambda: ThreadLane(links(private=True)))

    def wait(self, id: _values.Label, timeout: _values.Duration | None) -> Verdict:
        watch = _Watch(self._sql, id, timeout)
        with self._joined() as lane:
            for pause in watch.pauses():
                time.sleep(pause)
                with watch.outlasting():
                    if verdict := lane.finish(watch.patience(), watch.poll):
                        return verdict
            why = None
            if watch.is_pending:
                with suppress(Exception):
                    why = lane.finish(_EXPLAINING, _asking(self._sql, id))
            raise watch.timed_out(why)

    def why(self, id: _values.Label) -> Why | None:
        with self._joined() as lane:
            return lane.finish(_MOST_PATIENCE, _asking(self._sql, id))

    @contextmanager
    def _joined(self) -> Iterator[ThreadLane]:
        lane = self._lane.join()
        try:
            yield lane
        finally:
            if self._lane.leave():
                concurrent.futures.wait([lane.shut_down()], _CLOSING)


class AsyncWaiter:
    def __init__(self, links: Links, sql: Sql) -> None:
        self._sql = sql
        self._lane = _Shared(lambda: TaskLane(links(private=True)))

    async def wait(self, id: _values.Label, timeout: _values.Duration | None) -> Verdict:
        watch = _Watch(self._sql, id, timeout)
        async with self._joined() as lane:
            for pause in watch.pauses():
                await asyncio.sleep(pause)
                with watch.outlasting():
                    if verdict := await within(watch.patience(), lane.start(watch.poll)):
                        return verdict
            why = None
            if watch.is_pending:
                with suppress(Exception):
                    why = await within(_EXPLAINING, lane.start(_asking(self._sql, id)))
            raise watch.timed_out(why)

    async def why(self, id: _values.Label) -> Why | None:
        async with self._joined() as lane:
            return await within(_MOST_PATIENCE, lane.start(_asking(self._sql, id)))

    @asynccontextmanager
    async def _joined(self) -> AsyncIterator[TaskLane]:
        lane = self._lane.join()
        try:
            yield lane
        finally:
            if self._lane.leave():
                await asyncio.wait([lane.close()], timeout=_CLOSING)


def _asking(sql: Sql, id: _values.Label) -> Work[Why | None]:
    statement = sql.why(id)
    return lambda link: link.run(statement)


class _Watch:
    """One wait for one verdict."""

    def __init__(self, sql: Sql, id: _values.Label, timeout: _values.Duration | None) -> None:
        self._id = _values.label("id", id)
        self._statement = sql.verdict(self._id)
        self._timeout = math.inf if timeout is None else _values.seconds("timeout", timeout)
        self._deadline = time.monotonic() + self._timeout
        self._last_seen = ""

    async def poll(self, link: Link) -> Verdict | None:
        seen = await link.run(self._statement)
        if seen == "PENDING":
            self._last_seen = _PENDING
        elif seen == "ABSENT":
            self._last_seen = "the outbox holds no such posting, so check that its transaction has committed"
        return seen if isinstance(seen, Verdict) else None

    def pauses(self) -> Iterator[float]:
        yield 0
        pause = _FIRST_PAUSE
        while (left := self._deadline - time.monotonic()) > 0:
            yield min(pause, left)
            pause = min(pause * 1.5, _LONGEST_PAUSE)

    def patience(self) -> float:
        return min(max(self._deadline - time.monotonic(), _LEAST_PATIENCE), _MOST_PATIENCE)

    @contextmanager
    def outlasting(self) -> Iterator[None]:
        try:
            yield
        except Unavailable as error:
            self._last_seen = str(error)
        except Exception as error:
            # Class 40 is a conflict with another transaction, and class 57 a statement that was cancelled.
            if not (sqlstate(error) or "").startswith(("40", "57")):
                raise
            self._last_seen = describe(error)

    @property
    def is_pending(self) -> bool:
        return self._last_seen == _PENDING

    def timed_out(self, why: Why | None) -> WaitTimeout:
        state = f". {why.sentence} {why.remedy}" if why else f": {self._last_seen}"
        error = WaitTimeout(f"no verdict on {self._id!r} within {self._timeout:g} s{state}")
        error.why = why
        return error


class _Shared(Generic[L]):
    """Counts the users of something that the first makes and the last closes."""

    def __init__(self, make: Callable[[], L]) -> None:
        self._make = make
        self._lock = threading.Lock()
        self._users = 0

    def join(self) -> L:
        with self._lock:
            if self._users == 0:
                self._current = self._make()
            self._users += 1
            return self._current

    def leave(self) -> bool:
        """True for the last user."""
        with self._lock:
            self._users -= 1
            return self._users == 0
