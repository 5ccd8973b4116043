"""Sees one lease through: runs its attempts on a lane, renews the lease, and keeps the time."""

import asyncio
from typing import Any

from postack import _sql
from postack._errors import LeaseLost, describe
from postack._lanes import overlook_error
from postack._log import log
from postack._work.attempt import attempt
from postack._work.conclusion import MOST_CONFLICTS, Concluder, is_conflict
from postack._work.connections import Connections, back_off
from postack._work.job import Disconnected, Job, Raised, Setback, Withdrawn
from postack._work.routes import Routes

_RENEWALS_PER_TERM = 3
_LEAST_PAUSE = 0.02


class Supervisor:
    def __init__(self, job: Job, sql: _sql.Sql, routes: Routes, connections: Connections, concluder: Concluder) -> None:
        self.job = job
        self._sql = sql
        self._routes = routes
        self._connections = connections
        self._concluder = concluder
        self._withdrawn: asyncio.Future[Any] = asyncio.get_running_loop().create_future()

    def withdraw(self) -> None:
        """Breaks off the work, and gives the lease back."""
        if not self._withdrawn.done():
            self._withdrawn.set_result(None)

    async def run(self, timeout: float | None) -> None:
        renewing = asyncio.create_task(self._renew())
        try:
            pauses = back_off(first=0.01, longest=0.5)
            for conflicts in range(MOST_CONFLICTS + 1):
                setback = await self._concluder.verify(self.job, await self._attempt(timeout))
                # The server may have closed the connection while it was idle. The next attempt has a new one.
                was_stale = conflicts == 0 and isinstance(setback, Disconnected) and self.job.xid is None
                if not (was_stale or is_conflict(setback)) or conflicts == MOST_CONFLICTS:
                    break
                self.job.is_settling = False
                await asyncio.sleep(next(pauses))
            if setback is not None:
                await self._concluder.record(self.job, setback)
        except Exception as error:
            log.error("%s is left until its lease runs out: %s", self.job, describe(error))
        finally:
            renewing.cancel()

    async def _attempt(self, timeout: float | None) -> Setback | None:
        if self._withdrawn.done():
            return Withdrawn()
        lane = self._connections.borrow()
        running = lane.start(lambda link: attempt(link, self._sql, self._routes, self.job))
        running.add_done_callback(overlook_error)
        await asyncio.wait([running, self._withdrawn], timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
        if running.done():
            self._connections.give_back(lane)
            try:
                return running.result()
            except BaseException as error:
                # Not an `Exception`, such as the cancellation of a task that the handler awaited.
                return Raised(error)

        self.job.is_abandoned = True
        running.cancel()
        self._connections.retire(lane)
        if self.job.xid is None:
            return Withdrawn()
        await self._end_transaction(self.job.xid)
        if self._withdrawn.done():
            return Withdrawn()
        return Raised(TimeoutError(f"the handler did not return within {timeout:g} s"))

    async def _end_transaction(self, xid: int) -> None:
        """Frees the handler's locks and stops its writes, which matters most where a thread cannot be stopped."""
        try:
            await self._connections.run(_sql.terminate(xid))
        except Exception as error:
            log.warning("cannot end the transaction of %s: %s", self.job, describe(error))

    async def _renew(self) -> None:
        pause = self.job.lease.term / _RENEWALS_PER_TERM
        while True:
            await asyncio.sleep(max(pause, _LEAST_PAUSE))
            # Settling locks the row, which keeps other workers off, and would make a renewal wait.
            if self.job.is_settling:
                continue
            try:
                pause = await self._connections.insist(self._sql.renew(self.job.lease.receipt)) / _RENEWALS_PER_TERM
            except LeaseLost:
                if not self.job.is_settling:
                    log.warning("the lease on %s no longer holds", self.job)
                    self.withdraw()
                return
            except Exception as error:
                log.warning("cannot renew the lease on %s: %s", self.job, describe(error))
