"""What handlers are given. Most fields have defaults, so that a test can make a message and call a handler."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from postack import _values
from postack._outcomes import BadPayload, Verdict


@dataclass(frozen=True, kw_only=True)
class Posting:
    """What a posting holds, on either side."""

    id: str
    payload: bytes = field(default=b"", repr=False)
    type: str | None = None
    key: str | None = None
    metadata: Mapping[str, str] = field(default_factory=dict, repr=False)
    inception_datum: datetime = field(default_factory=lambda: datetime.now(UTC))
    """When it was first posted."""
    replays: int = 0

    def json(self, *, parse_float: Callable[[str], object] | None = None) -> Any:
        """The payload as JSON, or raises `BadPayload`. `parse_float=Decimal` keeps every digit."""
        try:
            return _values.decode(self.payload, parse_float)
        except ValueError as error:
            raise BadPayload(f"the payload is not JSON: {error}") from None


@dataclass(frozen=True, kw_only=True)
class _Delivered(Posting):
    attempt: int = 1
    idempotency_key: str = ""
    """The same in every attempt. Pass it to whatever the handler calls outside its transaction."""


@dataclass(frozen=True, kw_only=True)
class Message(_Delivered):
    """A posting that has arrived for this participant."""

    producer: str
    expires_at: datetime | None = None


@dataclass(frozen=True, kw_only=True)
class Result(_Delivered):
    """One of this participant's postings, with its verdict."""

    consumer: str
    verdict: Verdict


@dataclass(frozen=True, kw_only=True)
class Pending(Posting):
    """One of this participant's postings that has no verdict yet."""

    consumer: str
    not_before: datetime | None = None
    expires_at: datetime | None = None
