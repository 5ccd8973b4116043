"""A statement that any driver can run, and the errors that it stands to raise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

from postack import _errors

T = TypeVar("T", covariant=True)
Row: TypeAlias = Mapping[str, Any]

_ERRORS: Mapping[str, type[_errors.PostackError]] = {
    "22008": _errors.Invalid,
    "22021": _errors.Invalid,
    "22023": _errors.Invalid,
    "22P05": _errors.Invalid,
    "23505": _errors.IdConflict,
    "3F000": _errors.NotInstalled,
    "42501": _errors.NotAllowed,
    "42883": _errors.NotInstalled,
    "42P01": _errors.NotInstalled,
    "54000": _errors.TooLarge,
    "55000": _errors.LeaseLost,
    "55006": _errors.TooEarly,
    "P0002": _errors.NotFound,
}
_ADVICE: Mapping[type[_errors.PostackError], str] = {
    _errors.NotInstalled: ": check the database and the schema's name, and run `postack migrate`",
    _errors.NotAllowed: ": as the schema's owner, give this role its part with `grant_to`",
}


@dataclass(frozen=True, slots=True)
class Statement(Generic[T]):
    sql: str
    """Its parameters are written `:name`."""
    values: Mapping[str, object] = field(repr=False)
    read: Callable[[Sequence[Row]], T]
    errors: Mapping[str, type[_errors.PostackError]] = field(default_factory=dict)
    """The SQLSTATEs that have a meaning of their own here."""

    def typed(self, error: Exception) -> _errors.PostackError | None:
        """The error of postack's that a driver's error stands for, if any."""
        if isinstance(error, UnicodeEncodeError):
            return _errors.Invalid(f"the connection's encoding cannot carry this text: {error}")
        code = _errors.sqlstate(error) or ""
        kind = self.errors.get(code) or _ERRORS.get(code)
        if kind is None:
            return None
        said = _errors.without_details(error)
        return kind((said.partition("postack: ")[2] or said) + _ADVICE.get(kind, ""))
