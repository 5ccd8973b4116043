"""Takes as much work as there are free slots, and drains when told to stop."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from postack._drivers.notifications import Listener
from postack._errors import describe
from postack._log import log
from postack._sql import Lease, Sql
from postack._work.conclusion import Concluder
from postack._work.connections import Connections, back_off, is_passing
from postack._work.job import Job
from postack._work.routes import Routes
from postack._work.supervisor import Supervisor

_LINGER = 0.005
"""The seconds to wait for half of the slots to be free, since one `take` for many costs little more than for one."""
_GIVING_BACK = 5.0
"""The seconds after the grace in which to give leases back. Any that are left run out by themselves."""


@dataclass(frozen=True, kw_only=True)
class Options:
    concurrency: int
    timeout: float | None
    grace: float
    poll_interval: float
    listen: bool


class Dispatcher:
    def __init__(self, sql: Sql, routes: Routes, connections: Connections, options: Options) -> None:
        self._sql = sql
        self._routes = routes
        self._connections = connections
        self._options = options
        self._concluder = Concluder(sql, connections.insist)
        self._takes = routes.takes(sql)
        self._due = list(self._takes)
        """The channels that may have work, in the order of their turns."""
        self._running: dict[asyncio.Task[None], Supervisor] = {}
        self._changed = asyncio.Event()
        self._is_stopping = False
        self._loop = asyncio.get_running_loop()

    async def run(self, stop: asyncio.Event) -> None:
        """Drains when `stop` is set, when cancelled, or when `take` fails for good."""
        taking = asyncio.create_task(self._keep_taking())
        stopped = asyncio.create_task(stop.wait())
        helpers: list[asyncio.Task[Any]] = [stopped]
        if self._options.listen:
            listener = Listener(list(self._takes), self._on_notification)
            helpers.append(asyncio.create_task(self._connections.listen(listener, self._on_listening)))
        try:
            await asyncio.wait([taking, stopped], return_when=asyncio.FIRST_COMPLETED)
        finally:
            for helper in helpers:
                helper.cancel()
            try:
                await self._drain(taking)
            finally:
                leftovers = [taking, *self._running]
                for task in leftovers:
                    task.cancel()
                await asyncio.wait([*helpers, *leftovers])
        if not taking.cancelled():
            taking.result()

    async def _drain(self, taking: asyncio.Task[None]) -> None:
        self._is_stopping = True
        self._changed.set()
        for supervisor in self._running.values():
            if supervisor.job.xid is None:
                supervisor.withdraw()
        if self._running:
            log.info("stopping: %d in hand, with %g s to finish", len(self._running), self._options.grace)
            await asyncio.wait(self._running, timeout=self._options.grace)
        for supervisor in self._running.values():
            supervisor.withdraw()
        with suppress(TimeoutError):
            async with asyncio.timeout(_GIVING_BACK):
                await asyncio.wait([taking])
                if self._running:
                    await asyncio.wait(self._running)

    async def _keep_taking(self) -> None:
        pauses = back_off()
        next_poll = time.monotonic() + self._options.poll_interval
        while True:
            await self._until(lambda: bool(self._due), next_poll - time.monotonic())
            await self._until(lambda: self._free() > 0, None)
            await self._until(lambda: self._free() * 2 >= self._options.concurrency, _LINGER)
            if self._is_stopping:
                return
            if not self._due or time.monotonic() >= next_poll:
                self._wake(*self._takes)
                next_poll = time.monotonic() + self._options.poll_interval
            channel = self._due.pop(0)
            try:
                await self._take(channel)
                pauses = back_off()
            except Exception as error:
                if not is_passing(error):
                    raise
                log.warning("cannot take work, and will try again: %s", describe(error))
                self._wake(channel)
                await self._until(lambda: False, next(pauses))

    async def _take(self, channel: str) -> None:
        wanted = self._free()
        leases = await self._connections.run(self._takes[channel](wanted))
        if len(leases) == wanted:
            self._wake(channel)
        for lease in leases:
            self._start(lease)

    def _start(self, lease: Lease) -> None:
        supervisor = Supervisor(Job(lease), self._sql, self._routes, self._connections, self._concluder)
        if self._is_stopping:
            supervisor.withdraw()
        task = asyncio.create_task(supervisor.run(self._options.timeout))
        self._running[task] = supervisor
        task.add_done_callback(self._on_done)

    def _on_done(self, task: asyncio.Task[None]) -> None:
        del self._running[task]
        self._changed.set()

    def _on_notification(self, channel: str, schema: str) -> None:
        if schema == self._sql.schema and channel in self._takes:
            self._loop.call_soon_threadsafe(self._wake, channel)

    def _on_listening(self) -> None:
        self._loop.call_soon_threadsafe(self._wake, *self._takes)

    def _wake(self, *channels: str) -> None:
        self._due += [channel for channel in channels if channel not in self._due]
        self._changed.set()

    def _free(self) -> int:
        return self._options.concurrency - len(self._running)

    async def _until(self, condition: Callable[[], bool], timeout: float | None) -> None:
        """Returns once the condition holds, the time is up, or the worker is stopping."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not (condition() or self._is_stopping):
                    self._changed.clear()
                    await self._changed.wait()
