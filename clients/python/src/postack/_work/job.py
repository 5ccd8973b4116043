"""A lease in hand, and the ways in which work on it can fall short of a commit."""

from dataclasses import dataclass
from typing import TypeAlias

from postack._messages import Message
from postack._sql import Lease


@dataclass(eq=False)
class Job:
    """The dispatcher and a lane's thread share it. Each field has one writer."""

    lease: Lease
    xid: int | None = None
    """The transaction in which the handler was last called."""
    is_settling: bool = False
    """The handler has returned, and its outcome is being stored."""
    is_abandoned: bool = False
    """The dispatcher no longer waits for the attempt, which must not go on."""

    def __str__(self) -> str:
        message = self.lease.message
        if isinstance(message, Message):
            return f"the posting {message.id!r} from {message.producer}"
        return f"the result of {message.id!r} from {message.consumer}"


@dataclass(frozen=True)
class Raised:
    """The handler, or the commit of its writes, raised an error."""

    error: BaseException


@dataclass(frozen=True)
class Escaped:
    """The handler ended its transaction, so some of its writes may have committed."""


@dataclass(frozen=True)
class Disconnected:
    """The attempt got no transaction, or lost its connection."""

    error: Exception


@dataclass(frozen=True)
class Withdrawn:
    """The worker is stopping, or no longer holds the lease."""


Setback: TypeAlias = Raised | Escaped | Disconnected | Withdrawn
