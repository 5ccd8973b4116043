"""Turns what tells a worker to stop into one `asyncio.Event`."""

import asyncio
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_GLANCE = 0.05


@contextmanager
def stop_event(given: asyncio.Event | threading.Event | None) -> Iterator[asyncio.Event]:
    if isinstance(given, asyncio.Event):
        yield given
        return
    stop = asyncio.Event()
    with _on_signals(stop) if given is None else _following(given, stop):
        yield stop


@contextmanager
def _on_signals(stop: asyncio.Event) -> Iterator[None]:
    """The first signal brings the earlier handlers back, so a second one ends the process as it would have."""
    loop = asyncio.get_running_loop()

    def restore() -> None:
        for number, handler in earlier.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def on_signal(*_: object) -> None:
        restore()
        loop.call_soon_threadsafe(stop.set)

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    earlier = {number: signal.getsignal(number) for number in numbers}
    for number in numbers:
        signal.signal(number, on_signal)
    try:
        yield
    finally:
        restore()


@contextmanager
def _following(given: threading.Event, stop: asyncio.Event) -> Iterator[None]:
    async def follow() -> None:
        while not given.is_set():  # noqa: ASYNC110 (a thread that waited for it could not be cancelled)
            await asyncio.sleep(_GLANCE)
        stop.set()

    following = asyncio.create_task(follow())
    try:
        yield
    finally:
        following.cancel()
