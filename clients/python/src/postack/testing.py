"""Lets an application's test stand in for its consumers, with no broker and no `postack` instance.

The client must connect as the schema's owner. After answering, `run_until_idle` on the worker runs the result handler.
"""

from typing import Any, TypeVar

from postack._client import AsyncClient, Client
from postack._drivers.base import block_on
from postack._messages import Pending
from postack._outcomes import Verdict
from postack._statement import Statement
from postack._values import Label

__all__ = ["AsyncOutbox", "Outbox", "Pending"]

T = TypeVar("T")


class Outbox:
    """The postings that the application has committed."""

    def __init__(self, client: Client[Any]) -> None:
        self._client = client

    def pending(self) -> list[Pending]:
        """Those without a verdict, oldest first."""
        return block_on(_run(self._client, self._client._sql.pending()))

    def answer(self, id: Label, verdict: Verdict) -> None:
        """Gives one its verdict. Raises `VerdictConflict` if it has one, or has left for a real consumer."""
        block_on(_run(self._client, self._client._sql.answer_in_test(id, verdict)))


class AsyncOutbox:
    """`Outbox` for an `AsyncClient`."""

    def __init__(self, client: AsyncClient[Any]) -> None:
        self._client = client

    async def pending(self) -> list[Pending]:
        """Those without a verdict, oldest first."""
        return await _run(self._client, self._client._sql.pending())

    async def answer(self, id: Label, verdict: Verdict) -> None:
        """Gives one its verdict. Raises `VerdictConflict` if it has one, or has left for a real consumer."""
        await _run(self._client, self._client._sql.answer_in_test(id, verdict))


async def _run(client: Client[Any] | AsyncClient[Any], statement: Statement[T]) -> T:
    link = client._links(private=False)
    try:
        return await link.run(statement)
    finally:
        await link.close()
