"""Picks the driver by the object that the application gives, and imports no library that it does not use."""

from importlib import import_module
from types import ModuleType

from postack._drivers.base import Handle, Links
from postack._errors import Invalid

_DRIVERS = {
    "sqlalchemy.ext.asyncio.": "sqlalchemy_async",
    "sqlalchemy.": "sqlalchemy",
    "django.": "django",
    "psycopg.": "psycopg",
}


def handle(tx: object, *, blocking: bool) -> Handle:
    """Wraps the caller's transaction."""
    name = _driver_name(tx)
    found: Handle | None = _driver(name).handle(tx) if name else None
    if found is None:
        raise Invalid(
            "the first argument must be your transaction: a connection of psycopg 3 or Django, "
            f"or a Session or Connection of SQLAlchemy, not {type(tx).__name__}"
        )
    if found.blocking != blocking:
        raise Invalid(f"{type(tx).__name__} needs postack.{'Client' if found.blocking else 'AsyncClient'}")
    return found


def links(database: object, *, blocking: bool) -> Links:
    """How to connect to the database that a client was given."""
    name = _driver_name(database) or ("psycopg" if isinstance(database, str) or callable(database) else None)
    found: Links | None = _driver(name).links(database, blocking=blocking) if name else None
    if found is None:
        takes = (
            "Client takes a URL, a function that connects, an Engine, a sessionmaker or Django's connection"
            if blocking
            else "AsyncClient takes a URL, a function that connects, an AsyncEngine or an async_sessionmaker"
        )
        raise Invalid(f"{takes}, not {type(database).__name__}")
    return found


def _driver_name(thing: object) -> str | None:
    modules = (f"{kind.__module__}." for kind in type(thing).__mro__)
    return next((name for module in modules for prefix, name in _DRIVERS.items() if module.startswith(prefix)), None)


def _driver(name: str) -> ModuleType:
    try:
        return import_module(f"{__name__}.{name}")
    except ModuleNotFoundError as error:
        error.add_note(f"Install postack[{name.removesuffix('_async')}].")
        raise
