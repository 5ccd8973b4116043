"""Works off what is due on the caller's own thread or task, for tests."""

from postack._drivers.base import Link
from postack._errors import PostackError
from postack._sql import Sql
from postack._work.attempt import attempt
from postack._work.conclusion import MOST_CONFLICTS, Concluder, is_conflict
from postack._work.job import Job
from postack._work.routes import Routes


async def run_until_idle(link: Link, sql: Sql, routes: Routes, limit: int) -> int:
    takes = routes.takes(sql).values()
    concluder = Concluder(sql, link.run)
    handled = 0
    try:
        while True:
            for take in takes:
                if leases := await link.run(take(1)):
                    break
            else:
                return handled
            if handled >= limit:
                await link.run(sql.snooze(leases[0].receipt, 0))
                raise PostackError(f"the worker is not idle after {limit} messages: look for a loop, or raise `limit`")
            await _work_on(link, sql, routes, concluder, Job(leases[0]))
            handled += 1
    finally:
        await link.close()


async def _work_on(link: Link, sql: Sql, routes: Routes, concluder: Concluder, job: Job) -> None:
    for _ in range(MOST_CONFLICTS + 1):
        setback = await concluder.verify(job, await attempt(link, sql, routes, job))
        if not is_conflict(setback):
            break
    if setback is not None and (error := await concluder.record(job, setback)):
        raise error
