"""One call of a handler, in one transaction with its outcome.

The transaction's id is read before the call, and the outcome is stored only under that same id. So a handler that
commits or rolls back by itself can never get a verdict apart from its writes.
"""

import inspect

from postack import _sql, _tracing
from postack._drivers.base import Handle, Link
from postack._errors import Invalid, Unavailable, describe, sqlstate
from postack._messages import Result
from postack._outcomes import Outcome
from postack._work.job import Disconnected, Escaped, Job, Raised, Setback, Withdrawn
from postack._work.routes import Routes


class FailedAttempt(Exception):
    """Leaves the transaction's block. The handler's own error will not do: psycopg swallows a `Rollback`."""

    def __init__(self, setback: Setback) -> None:
        super().__init__(describe(setback.error) if isinstance(setback, Raised) else "the attempt was broken off")
        self.setback = setback


async def attempt(link: Link, sql: _sql.Sql, routes: Routes, job: Job) -> Setback | None:
    """Returns None if the handler's writes and its outcome have committed."""
    job.xid, job.is_settling = None, False
    try:
        async with link.transaction() as tx:
            job.xid = await tx.run(_sql.transaction_id())
            if setback := await _handle(tx, sql, routes, job):
                raise FailedAttempt(setback)
    except FailedAttempt as rolled_back:
        return rolled_back.setback
    except Exception as error:
        if job.xid is None or isinstance(error, Unavailable):
            await link.close()
            return Disconnected(error)
        return Raised(error)
    return None


async def _handle(tx: Handle, sql: _sql.Sql, routes: Routes, job: Job) -> Setback | None:
    try:
        if job.is_abandoned:
            return Withdrawn()
        with _tracing.handling(job.lease.message):
            outcome = await _call(tx, routes, job)
            if job.is_abandoned:
                return Withdrawn()
            is_stored = await _settle(tx, sql, job, outcome)
    except (Exception, SystemExit) as error:
        return Escaped() if await _is_another_transaction(tx, job) else Raised(error)
    return None if is_stored else Escaped()


async def _call(tx: Handle, routes: Routes, job: Job) -> Outcome | None:
    message = job.lease.message
    returned = routes.handler(message)(tx.native, message)
    if inspect.isawaitable(returned):
        if routes.blocking:
            raise Invalid("the handler returned an awaitable: use AsyncWorker")
        returned = await returned
    if isinstance(message, Result):
        return None
    if not isinstance(returned, Outcome):
        what = "nothing" if returned is None else f"a {type(returned).__name__}"
        raise Invalid(f"the handler returned {what}: return ok(...), rejected(...) or defer(...)")
    return returned


async def _settle(tx: Handle, sql: _sql.Sql, job: Job, outcome: Outcome | None) -> bool:
    try:
        await tx.flush()
        job.is_settling = True
        return await tx.run(sql.settle(job.lease.receipt, outcome, within=job.xid))
    except Exception as error:
        job.is_settling = False
        if sqlstate(error) == "25P02":
            raise Invalid(
                "the handler caught a database error, which had aborted its transaction: "
                "use a savepoint, or raise RejectAndRollBack"
            ) from error
        raise


async def _is_another_transaction(tx: Handle, job: Job) -> bool:
    try:
        return await tx.run(_sql.transaction_id()) != job.xid
    except Exception:
        # It is aborted or closed. The conclusion asks the server whether it had committed.
        return False
