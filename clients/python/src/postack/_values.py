"""Checks and encodes what the caller gives. A value is carried whole, or refused."""

import json
import math
import re
from collections.abc import Callable, Mapping
from datetime import datetime, timedelta
from typing import Any, NoReturn, TypeAlias
from uuid import UUID

from postack._errors import Invalid

Label: TypeAlias = str | int | UUID
Duration: TypeAlias = float | timedelta
BYTES = (bytes, bytearray, memoryview)

_SURROGATE = re.compile("[\ud800-\udfff]")


def text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise Invalid(f"{name} must be a str, not {type(value).__name__}")
    if "\0" in value:
        raise Invalid(f"{name} holds a NUL character, which PostgreSQL cannot store")
    if _SURROGATE.search(value):
        raise Invalid(f"{name} holds a lone surrogate, which is not valid in UTF-8")
    # A driver would send the name of an enum's member, and not its value.
    return str.__str__(value)


def label(name: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int | UUID):
        raise Invalid(f"{name} must be a str, an int or a UUID, not {type(value).__name__}")
    if isinstance(value, str):
        return text(name, value)
    return str(int(value) if isinstance(value, int) else value)


def moment(name: str, value: object) -> datetime | None:
    if value is None:
        return None
    if not isinstance(value, datetime):
        raise Invalid(f"{name} must be a datetime, not {type(value).__name__}")
    if value.utcoffset() is None:
        raise Invalid(f"{name} has no time zone: give it one, as in datetime.now(UTC)")
    return value


def seconds(name: str, value: object) -> float:
    if isinstance(value, timedelta):
        value = value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < math.inf:
        raise Invalid(f"{name} must be a timedelta or a number of seconds, finite and not negative: got {value!r}")
    return float(value)


def metadata(value: object) -> dict[str, str]:
    if not isinstance(value, Mapping):
        raise Invalid(f"metadata must be a mapping of str to str, not {type(value).__name__}")
    return {text("a name in metadata", name): text(f"metadata[{name!r}]", item) for name, item in value.items()}


def schema(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]{1,63}", text("schema", name)):
        raise Invalid(f"{name!r} is not a schema's name: use 1 to 63 of A-Z a-z 0-9 _ -")
    return name


def encode(name: str, value: object) -> bytes:
    """Bytes as they are, and anything else as JSON."""
    if isinstance(value, BYTES):
        return bytes(value)
    try:
        _check_json(name, value)
        return json.dumps(value, ensure_ascii=False, separators=(",", ":")).encode()
    except RecursionError:
        raise Invalid(f"{name} contains itself, or is nested too deeply") from None
    except Invalid:
        raise
    except ValueError as error:
        raise Invalid(f"{name} cannot be written as JSON: {error}") from None


def decode(content: bytes, parse_float: Callable[[str], object] | None) -> Any:
    """Reads strict JSON, or raises `ValueError`."""
    try:
        return json.loads(content.decode(), parse_float=parse_float or _finite_float, parse_constant=_refuse_constant)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _check_json(path: str, value: object) -> None:
    if isinstance(value, str):
        if _SURROGATE.search(value):
            raise Invalid(f"{path} holds a lone surrogate, which is not valid in UTF-8")
    elif isinstance(value, float):
        if not math.isfinite(value):
            raise Invalid(f"{path} is {value}, which JSON cannot hold")
    elif isinstance(value, dict):
        for key, item in value.items():
            if not isinstance(key, str):
                raise Invalid(f"{path} has a key of type {type(key).__name__}: the keys of JSON are str")
            _check_json(f"a key of {path}", key)
            _check_json(f"{path}[{key!r}]", item)
    elif isinstance(value, list | tuple) and not hasattr(value, "_fields"):
        for index, item in enumerate(value):
            _check_json(f"{path}[{index}]", item)
    elif value is not None and not isinstance(value, int):
        raise Invalid(f"{path} is of type {type(value).__name__}, which JSON cannot hold: convert it, or send bytes")


def _finite_float(digits: str) -> float:
    if math.isinf(number := float(digits)):
        raise ValueError("a number is too large for a float")
    return number


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"{name} is not a JSON value")
