"""Which handler gets which message."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, TypeAlias

from postack import _values
from postack._errors import Invalid
from postack._messages import Message, Result
from postack._sql import Lease, Sql
from postack._statement import Statement

Handler: TypeAlias = Callable[[Any, Any], Any]
Take: TypeAlias = Callable[[int], Statement[list[Lease]]]


class Routes:
    def __init__(self, *, blocking: bool) -> None:
        self.blocking = blocking
        self._by_type: dict[str, Handler] = {}
        self._fallback: Handler | None = None
        self._for_results: Handler | None = None

    @staticmethod
    def checked_type(type: str | None) -> str:
        """The name that `take` knows a type by."""
        if callable(type):
            raise Invalid('handle needs the type of the postings: write @worker.handle("TYPE")')
        return "" if type is None else _values.text("type", type)

    def add(self, type: str, handler: Handler) -> None:
        self._by_type[type] = self._checked(f"the handler for the type {type!r}", handler, self._by_type.get(type))

    def add_fallback(self, handler: Handler) -> None:
        self._fallback = self._checked("the fallback", handler, self._fallback)

    def add_for_results(self, handler: Handler) -> None:
        self._for_results = self._checked("the result handler", handler, self._for_results)

    def handler(self, message: Message | Result) -> Handler:
        found = (
            self._for_results if isinstance(message, Result) else self._by_type.get(message.type or "", self._fallback)
        )
        assert found is not None, "a worker takes only what it has a handler for"
        return found

    def takes(self, sql: Sql) -> dict[str, Take]:
        """How to take each kind of work that has a handler, by the channel that announces it."""
        takes: dict[str, Take] = {}
        if self._by_type or self._fallback:
            takes["postack_work"] = lambda n: sql.take(n, None if self._fallback else list(self._by_type))
        if self._for_results:
            takes["postack_results"] = sql.take_results
        if not takes:
            raise Invalid("the worker has no handlers: add one with handle, fallback or on_result")
        return takes

    def _checked(self, name: str, handler: Handler, earlier: Handler | None) -> Handler:
        if not callable(handler):
            raise Invalid(f"{name} must be a function, not {type(handler).__name__}")
        if inspect.isgeneratorfunction(handler) or inspect.isasyncgenfunction(handler):
            raise Invalid(f"{name} is a generator, so calling it would run none of its code")
        if self.blocking and inspect.iscoroutinefunction(handler):
            raise Invalid(f"{name} is async: use AsyncWorker")
        if earlier is not None:
            warnings.warn(f"{name} is given twice: the later one is used", stacklevel=4)
        return handler
