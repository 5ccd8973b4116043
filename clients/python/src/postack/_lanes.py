"""A lane does one piece of work after another on one link: on a thread if the driver blocks, or else as tasks."""

import asyncio
import concurrent.futures
import queue
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeAlias, TypeVar

from postack._drivers.base import Link, block_on
from postack._errors import Unavailable, describe
from postack._log import log

T = TypeVar("T")
Work: TypeAlias = Callable[[Link], Coroutine[Any, Any, T]]


class Lane(Protocol):
    def start(self, work: Work[T]) -> asyncio.Future[T]: ...

    def close(self) -> asyncio.Future[None]:
        """Cancels the work as far as that is possible, and closes the link once it has ended."""


class ThreadLane:
    """The thread is a daemon, unlike an executor's, so that a handler that hangs cannot keep the process alive."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._queue: queue.SimpleQueue[tuple[Work[Any], concurrent.futures.Future[Any]] | None] = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="postack", daemon=True).start()

    def submit(self, work: Work[T]) -> concurrent.futures.Future[T]:
        future: concurrent.futures.Future[T] = concurrent.futures.Future()
        self._queue.put((work, future))
        return future

    def finish(self, seconds: float, work: Work[T]) -> T:
        """Like `within`, for a caller that blocks."""
        future = self.submit(work)
        try:
            return future.result(seconds)
        except TimeoutError:
            raise _no_answer(seconds) from None
        finally:
            future.cancel()

    def shut_down(self) -> concurrent.futures.Future[None]:
        closed = self.submit(_close)
        closed.add_done_callback(lambda _: self._queue.put(None))
        return closed

    def start(self, work: Work[T]) -> asyncio.Future[T]:
        return asyncio.wrap_future(self.submit(work))

    def close(self) -> asyncio.Future[None]:
        return asyncio.wrap_future(self.shut_down())

    def _serve(self) -> None:
        for work, future in iter(self._queue.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(block_on(work(self._link)))
                except BaseException as error:
                    future.set_exception(error)
        block_on(_close(self._link))


class TaskLane:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._turn = asyncio.Lock()
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, work: Work[T]) -> asyncio.Future[T]:
        task = asyncio.create_task(self._in_turn(work))
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def close(self) -> asyncio.Future[None]:
        for task in self._tasks:
            # A second cancellation would break off the driver's clean-up after the first.
            if not task.cancelling():
                task.cancel()
        return self.start(_close)

    async def _in_turn(self, work: Work[T]) -> T:
        async with self._turn:
            return await work(self._link)


async def within(seconds: float, future: asyncio.Future[T]) -> T:
    """Waits for a statement. Cancelling the caller leaves the statement to finish, as others share its connection."""
    future.add_done_callback(overlook_error)
    await asyncio.wait([future], timeout=seconds)
    if not future.done() or future.cancelled():
        future.cancel()
        raise _no_answer(seconds)
    return future.result()


def overlook_error(future: asyncio.Future[Any]) -> None:
    """Keeps asyncio from logging the error of work that nobody waits for any more."""
    if not future.cancelled():
        future.exception()


def _no_answer(seconds: float) -> Unavailable:
    return Unavailable(f"the database did not answer within {seconds:.0f} s")


async def _close(link: Link) -> None:
    try:
        await link.close()
    except Exception as error:
        log.debug("cannot close a connection: %s", describe(error))
