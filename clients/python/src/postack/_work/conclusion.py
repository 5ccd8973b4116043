"""Records what came of an attempt that did not commit."""

from collections import Counter
from collections.abc import Awaitable
from typing import Protocol, TypeVar

from postack import _sql
from postack._errors import Invalid, LeaseLost, TooLarge, describe, sqlstate
from postack._log import log
from postack._messages import Message
from postack._outcomes import BadPayload, GiveUp, RejectAndRollBack, Snooze
from postack._statement import Statement
from postack._work.job import Disconnected, Escaped, Job, Raised, Setback, Withdrawn

T = TypeVar("T")


MOST_CONFLICTS = 10
"""How often in a row a handler is called again after a serialization failure or a deadlock."""
_MOST_LOSSES = 5
"""How often one message may lose its connection before its handler is taken to be the cause."""
_MOST_REMEMBERED = 1000
_PAUSE_WITHOUT_CONNECTION = 1.0

_ESCAPED = (
    "the handler ended its own transaction, so its writes may have committed without a verdict: "
    "check them before a redrive, and leave commit and rollback to postack"
)


class Run(Protocol):
    def __call__(self, statement: Statement[T], /) -> Awaitable[T]: ...


class Concluder:
    def __init__(self, sql: _sql.Sql, run: Run) -> None:
        self._sql = sql
        self._run = run
        self._losses: Counter[str] = Counter()

    async def verify(self, job: Job, setback: Setback | None) -> Setback | None:
        """Asks the server whether the transaction committed after all.

        Not after a lost connection: a server that has crashed can give the same id to another transaction.
        """
        if job.xid is None or not isinstance(setback, Raised | Withdrawn):
            return setback
        if not await self._run(_sql.has_committed(job.xid)):
            return setback
        if not job.is_settling:
            return Escaped()
        if isinstance(setback, Raised):
            log.error("%s is settled, but an error followed the commit", job, exc_info=setback.error)
        return None

    async def record(self, job: Job, setback: Setback) -> BaseException | None:
        """Returns the error, if the handler has failed. Each statement does nothing once the receipt is void."""
        try:
            return await self._record(job, setback)
        except LeaseLost:
            return None
        except (Invalid, TooLarge) as error:
            # What the handler asked for cannot be stored. ASCII fits a database of any encoding.
            cause = describe(error).encode("ascii", "backslashreplace").decode()
            return await self._fail(job, error, cause)

    async def _record(self, job: Job, setback: Setback) -> BaseException | None:
        sql, receipt = self._sql, job.lease.receipt
        is_posting = isinstance(job.lease.message, Message)
        match setback:
            case Withdrawn():
                await self._run(sql.snooze(receipt, 0))
            case Disconnected(error) if job.xid is not None and self._count_loss(job) > _MOST_LOSSES:
                return await self._fail(job, error, describe(error))
            case Disconnected(error):
                log.warning("%s is given back: %s", job, describe(error))
                await self._run(sql.snooze(receipt, _PAUSE_WITHOUT_CONNECTION if job.xid is None else 0))
                return error
            case Escaped():
                await self._give_up(job, _ESCAPED, has_acted=True)
                return Invalid(_ESCAPED)
            case Raised(GiveUp() as error):
                await self._give_up(job, str(error), has_acted=False)
            case Raised(Snooze(seconds=seconds)):
                await self._run(sql.snooze(receipt, seconds))
            case Raised(RejectAndRollBack(verdict=verdict)) if is_posting:
                await self._run(sql.settle(receipt, verdict))
            case Raised(BadPayload() as error) if is_posting:
                log.warning("%s is rejected: %s", job, error)
                await self._run(sql.reject_payload(receipt, str(error)))
            case Raised(error):
                return await self._fail(job, error, describe(error))
        return None

    async def _fail(self, job: Job, error: BaseException, cause: str) -> BaseException:
        match await self._run(self._sql.fail(job.lease, cause)):
            case "DEAD_LETTER":
                log.error("%s has failed its last attempt, and is a dead letter: %s", job, cause, exc_info=error)
            case "FAILED":
                log.warning("%s has failed attempt %d: %s", job, job.lease.message.attempt, cause, exc_info=error)
            case _:
                log.warning("%s is no longer this worker's: %s", job, cause)
        return error

    async def _give_up(self, job: Job, cause: str, *, has_acted: bool) -> None:
        if await self._run(self._sql.give_up(job.lease.receipt, cause, has_acted=has_acted)):
            log.error("%s is a dead letter: %s", job, cause)
        else:
            log.error("%s is no longer this worker's: %s", job, cause)

    def _count_loss(self, job: Job) -> int:
        if len(self._losses) >= _MOST_REMEMBERED:
            self._losses.clear()
        key = job.lease.message.idempotency_key
        self._losses[key] += 1
        return self._losses[key]


def is_conflict(setback: Setback | None) -> bool:
    if not isinstance(setback, Raised) or isinstance(setback.error, GiveUp | Snooze | RejectAndRollBack | BadPayload):
        return False
    return sqlstate(setback.error) in ("40001", "40P01")
