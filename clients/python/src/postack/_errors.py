"""The errors that postack raises, and how to read those of a driver."""

import re
from dataclasses import dataclass

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")
_DETAILS = re.compile(r"\n(?:DETAIL|HINT|CONTEXT|QUERY|LINE \d+|\[SQL):")


@dataclass(frozen=True, slots=True)
class Why:
    """What holds a posting up."""

    code: str
    """A stable name, such as `no_producer`. Later versions may add more."""
    sentence: str
    remedy: str


class PostackError(Exception):
    """The base of postack's errors. Where the database raised it, `__cause__` is the driver's error."""

    def __str__(self) -> str:
        return printable(super().__str__())


class Invalid(PostackError, ValueError):
    """An argument breaks a limit, or cannot be carried unchanged."""


class TooLarge(PostackError):
    """The payload or the answer is over the participant's limit."""


class IdConflict(PostackError):
    """The id was posted before with other content."""


class VerdictConflict(PostackError):
    """The posting has another verdict or answer already."""


class NotFound(PostackError, LookupError):
    """There is no such posting."""


class TooEarly(PostackError):
    """The posting is not deferred, or its handler has yet to commit. Try again."""


class LeaseLost(PostackError):
    """The posting has passed to another worker, or has its verdict."""


class NotAllowed(PostackError):
    """The role lacks a grant."""


class NotInstalled(PostackError):
    """The schema is missing, or older than this client."""


class Unavailable(PostackError):
    """A connection that postack opened could not be made, or was lost."""


class WaitTimeout(PostackError, TimeoutError):
    """No verdict came in time. The posting is unaffected, and may still get one."""

    why: Why | None = None
    """None if the posting is unknown, or the database did not tell in time."""


def printable(text: str) -> str:
    """Escapes control and bidirectional characters, with which users' text could forge or reorder a line."""
    return _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def driver_error(error: BaseException) -> BaseException:
    """Unwraps the error of SQLAlchemy, whose text also holds the statement's values."""
    inner = getattr(error, "orig", None)
    return inner if isinstance(inner, BaseException) else error


def sqlstate(error: BaseException) -> str | None:
    """The SQLSTATE of an error, or of the nearest of its causes that has one."""
    cause: BaseException | None = error
    for _ in range(10):
        if code := getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None):
            return str(code)
        cause = cause and cause.__cause__
    return None


def without_details(error: BaseException) -> str:
    """What the server said, without the details that can quote a row."""
    return _DETAILS.split(str(driver_error(error)), maxsplit=1)[0].strip()


def describe(error: BaseException) -> str:
    """An error as one line, for a log or an audit trail."""
    name = type(error).__name__
    try:
        text = " ".join((without_details(error) if sqlstate(error) else str(driver_error(error))).split())
    except Exception:
        return name
    return printable(f"{name}: {text}") if text else name
