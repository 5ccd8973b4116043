"""Runs a worker's own statements READ COMMITTED, since at a stricter level they conflict with the handlers."""

from typing import TypeVar

from postack import _sql
from postack._drivers.base import Link
from postack._statement import Statement

T = TypeVar("T")


class ReadCommitted:
    """Sets nothing on the session, which a transaction pooler would share with others."""

    def __init__(self) -> None:
        self._is_default: bool | None = None

    async def run(self, statement: Statement[T], link: Link) -> T:
        try:
            if self._is_default is None:
                self._is_default = await link.run(_sql.defaults_to_read_committed())
            return await (link.run(statement) if self._is_default else _in_transaction(statement, link))
        except Exception:
            # The next connection may have another default, and a conflict may mean that this one's has changed.
            self._is_default = None
            raise


async def _in_transaction(statement: Statement[T], link: Link) -> T:
    try:
        async with link.autocommit() as handle:
            await handle.run(_sql.command("BEGIN ISOLATION LEVEL READ COMMITTED"))
            value = await handle.run(statement)
            await handle.run(_sql.command("COMMIT"))
            return value
    except Exception:
        # Closing rolls back.
        await link.close()
        raise
