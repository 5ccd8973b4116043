"""A worker's connections: one for its own statements, one that listens, and one for each running handler."""

import asyncio
import random
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

from postack import _sql
from postack._drivers.base import Link, Links
from postack._drivers.notifications import Listener
from postack._errors import PostackError, Unavailable, describe, sqlstate
from postack._lanes import Lane, overlook_error, within
from postack._log import log
from postack._statement import Statement
from postack._work.isolation import ReadCommitted

T = TypeVar("T")


_STATEMENT_TIMEOUT = 10.0
_CLOSING = 2.0


def back_off(first: float = 0.05, longest: float = 2.0) -> Iterator[float]:
    """Pauses that double, with jitter, without end."""
    while True:
        yield first * random.uniform(0.5, 1)
        first = min(first * 2, longest)


class Connections:
    def __init__(self, links: Links, new_lane: Callable[[Link], Lane]) -> None:
        self._links = links
        self._new_lane = new_lane
        self._open: set[Lane] = set()
        self._idle: list[Lane] = []
        self._closing: set[asyncio.Future[None]] = set()
        self._own = self._lane(private=True)
        self._read_committed = ReadCommitted()

    async def run(self, statement: Statement[T]) -> T:
        """Runs a statement on the worker's own connection."""
        lane = self._own
        try:
            return await within(_STATEMENT_TIMEOUT, lane.start(partial(self._read_committed.run, statement)))
        except Unavailable:
            if lane is self._own:
                self.retire(lane)
                self._own = self._lane(private=True)
            raise

    async def insist(self, statement: Statement[T]) -> T:
        """Like `run`, but waits for a database that is away."""
        pauses = back_off()
        while True:
            try:
                return await self.run(statement)
            except Exception as error:
                # An error of the driver's own would come back for ever, while the lease is renewed.
                if not (is_passing(error) and (isinstance(error, Unavailable) or sqlstate(error))):
                    raise
                log.warning("trying again: %s", describe(error))
            await asyncio.sleep(next(pauses))

    async def listen(self, listener: Listener, on_listening: Callable[[], None]) -> None:
        """Listens until cancelled. `on_listening` is called on any thread, also after each gap."""
        lane = self._lane(private=True)
        pauses = back_off(longest=10)
        try:
            while True:
                try:
                    await lane.start(partial(_listen, listener, on_listening))
                except Exception as error:
                    log.warning("not listening, so polling meanwhile: %s", describe(error))
                await asyncio.sleep(next(pauses))
        finally:
            listener.is_closed = True

    def borrow(self) -> Lane:
        return self._idle.pop() if self._idle else self._lane(private=False)

    def give_back(self, lane: Lane) -> None:
        self._idle.append(lane)

    def retire(self, lane: Lane) -> None:
        """Closes a lane in the background, since its work may hang."""
        self._open.discard(lane)
        closing = lane.close()
        self._closing.add(closing)
        closing.add_done_callback(self._closing.discard)
        closing.add_done_callback(overlook_error)

    async def close(self) -> None:
        for lane in list(self._open):
            self.retire(lane)
        _, hanging = await asyncio.wait(self._closing, timeout=_CLOSING)
        for closing in hanging:
            closing.cancel()

    def _lane(self, *, private: bool) -> Lane:
        lane = self._new_lane(self._links(private=private))
        self._open.add(lane)
        return lane


def is_passing(error: Exception) -> bool:
    """Whether the same statement may yet succeed."""
    return isinstance(error, Unavailable) or not isinstance(error, PostackError | ValueError | TypeError)


async def _listen(listener: Listener, on_listening: Callable[[], None], link: Link) -> None:
    try:
        async with link.autocommit() as handle:
            for channel in listener.channels:
                await handle.run(_sql.command(f"LISTEN {channel}"))
            on_listening()
            await handle.hear(listener)
    finally:
        await link.close()
