"""The workers: they call handlers, each in one transaction with its outcome."""

import asyncio
import threading
from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

from postack import _values
from postack._client import AsyncClient, Client, Tx
from postack._drivers.base import block_on
from postack._errors import Invalid
from postack._lanes import TaskLane, ThreadLane
from postack._messages import Message, Result
from postack._outcomes import Outcome
from postack._values import Duration
from postack._work.connections import Connections
from postack._work.dispatcher import Dispatcher, Options
from postack._work.routes import Routes
from postack._work.stopping import stop_event
from postack._work.until_idle import run_until_idle

Handled = TypeVar("Handled")
"""What a handler of postings returns."""
Finished = TypeVar("Finished")
"""What the result handler returns."""


class _Worker(Generic[Tx, Handled, Finished]):
    def __init__(self, client: Client[Tx] | AsyncClient[Tx], *, blocking: bool) -> None:
        needed = Client if blocking else AsyncClient
        if not isinstance(client, needed):
            raise Invalid(f"{type(self).__name__} takes postack.{needed.__name__}, not {type(client).__name__}")
        self._sql = client._sql
        self._links = client._links
        self._routes = Routes(blocking=blocking)

    def handle(
        self, type: str | None
    ) -> Callable[[Callable[[Tx, Message], Handled]], Callable[[Tx, Message], Handled]]:
        """Decorates the handler for postings of one type. None stands for postings without a type."""
        name = Routes.checked_type(type)

        def register(handler: Callable[[Tx, Message], Handled]) -> Callable[[Tx, Message], Handled]:
            self._routes.add(name, handler)
            return handler

        return register

    def fallback(self, handler: Callable[[Tx, Message], Handled]) -> Callable[[Tx, Message], Handled]:
        """Decorates the handler for all other postings. Without one, those are left for other workers."""
        self._routes.add_fallback(handler)
        return handler

    def on_result(self, handler: Callable[[Tx, Result], Finished]) -> Callable[[Tx, Result], Finished]:
        """Decorates the handler for the verdicts on this participant's own postings."""
        self._routes.add_for_results(handler)
        return handler

    async def _run(self, options: Options, stop: asyncio.Event | threading.Event | None) -> None:
        connections = Connections(self._links, ThreadLane if self._routes.blocking else TaskLane)
        try:
            with stop_event(stop) as stopping:
                await Dispatcher(self._sql, self._routes, connections, options).run(stopping)
        finally:
            await connections.close()


class Worker(_Worker[Tx, Outcome, None]):
    """Runs blocking handlers, each on a thread of its own."""

    def __init__(self, client: Client[Tx]) -> None:
        super().__init__(client, blocking=True)

    def run(
        self,
        *,
        concurrency: int = 8,
        timeout: Duration | None = 60,
        grace: Duration = 5,
        poll_interval: Duration = 1,
        listen: bool = True,
        stop: threading.Event | None = None,
    ) -> None:
        """Works until SIGINT or SIGTERM, and then drains.

        Args:
            concurrency: How many handlers run at once.
            timeout: How long a handler may take before its attempt fails. None sets no limit.
            grace: How long running handlers get to finish, before they are rolled back and given back.
            poll_interval: How often to look for work that no notification has announced.
            listen: Whether to wake by LISTEN, which does nothing behind a transaction pooler.
            stop: Stops the worker in place of the signals, which are then left alone.
        """
        asyncio.run(self._run(_options(concurrency, timeout, grace, poll_interval, listen), stop))

    def run_until_idle(self, *, limit: int = 1000) -> int:
        """For tests: handles what is due on this thread, and returns the count. A handler's error is raised."""
        return block_on(run_until_idle(self._links(private=False), self._sql, self._routes, limit))


class AsyncWorker(_Worker[Tx, Awaitable[Outcome], Awaitable[None]]):
    """Runs async handlers, each as a task on the caller's event loop."""

    def __init__(self, client: AsyncClient[Tx]) -> None:
        super().__init__(client, blocking=False)

    async def run(
        self,
        *,
        concurrency: int = 8,
        timeout: Duration | None = 60,
        grace: Duration = 5,
        poll_interval: Duration = 1,
        listen: bool = True,
        stop: asyncio.Event | None = None,
    ) -> None:
        """Like `Worker.run`. It also drains when it is cancelled."""
        await self._run(_options(concurrency, timeout, grace, poll_interval, listen), stop)

    async def run_until_idle(self, *, limit: int = 1000) -> int:
        """For tests: handles what is due in this task, and returns the count. A handler's error is raised."""
        return await run_until_idle(self._links(private=False), self._sql, self._routes, limit)


def _options(concurrency: Any, timeout: Any, grace: Any, poll_interval: Any, listen: bool) -> Options:
    if type(concurrency) is not int or not 1 <= concurrency <= 1000:
        raise Invalid(f"concurrency must be an int from 1 to 1000: got {concurrency!r}")
    options = Options(
        concurrency=concurrency,
        timeout=None if timeout is None else _values.seconds("timeout", timeout),
        grace=_values.seconds("grace", grace),
        poll_interval=_values.seconds("poll_interval", poll_interval),
        listen=listen,
    )
    if 0 in (options.timeout, options.poll_interval):
        raise Invalid("timeout and poll_interval must be more than 0")
    return options
