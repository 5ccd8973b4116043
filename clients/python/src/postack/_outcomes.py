"""How a handler ends. What it returns commits its writes, and what it raises rolls them back."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Any, TypeAlias

from postack import _values
from postack._errors import Invalid, PostackError


@dataclass(frozen=True, slots=True)
class Verdict:
    """The consumer's decision on a posting. Make one with `ok` or `rejected`."""

    ok: bool
    answer: bytes = b""
    reason: str | None = None
    """Set if postack itself rejected the posting, such as `expired`, `cancelled` or `forced`."""
    pruned: bool = False
    """The consumer no longer had the answer."""

    def json(self, *, parse_float: Callable[[str], object] | None = None) -> Any:
        """The answer as JSON, or None if it is empty."""
        try:
            return _values.decode(self.answer, parse_float) if self.answer else None
        except ValueError as error:
            raise Invalid(f"the answer is not JSON: {error}") from None


@dataclass(frozen=True, slots=True)
class Deferral:
    """Leaves a posting open for `Client.answer`. Make one with `defer`."""

    until: datetime | None = None


Outcome: TypeAlias = Verdict | Deferral


def ok(answer: object = b"") -> Verdict:
    """The verdict OK. An answer of bytes goes as it is, and any other as JSON."""
    return Verdict(True, _values.encode("the answer", answer))


def rejected(answer: object = b"") -> Verdict:
    """The verdict REJECTED. The handler's writes still commit: to undo them, raise `RejectAndRollBack`."""
    return Verdict(False, _values.encode("the answer", answer))


def defer(until: datetime | None = None) -> Deferral:
    """Commits the handler's writes with no verdict yet. A posting still open at `until` becomes a dead letter."""
    return Deferral(_values.moment("until", until))


class RejectAndRollBack(Exception):
    """Raise it to undo the handler's writes and give the verdict REJECTED, as after a unique violation."""

    def __init__(self, answer: object = b"") -> None:
        super().__init__()
        self.verdict = rejected(answer)


class Snooze(Exception):
    """Raise it to be called again after `delay`, at no cost in attempts."""

    def __init__(self, delay: _values.Duration) -> None:
        super().__init__(delay)
        self.seconds = _values.seconds("the delay", delay)


class GiveUp(Exception):
    """Raise it, with the cause as its text, to make a dead letter at once."""


class BadPayload(PostackError, ValueError):
    """No attempt could read the payload. Raised in a handler, it rejects the posting as `bad_payload`."""
