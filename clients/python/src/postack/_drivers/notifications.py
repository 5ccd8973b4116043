"""Receives notifications. No layer above the drivers has a way to, so this knows each of them."""

import asyncio
import select
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

_GLANCE = 0.1
"""The seconds between two looks at whether to stop. A look sends nothing to the database."""


@dataclass
class Listener:
    channels: list[str]
    notify: Callable[[str, str], None]
    """Called with the channel and the payload, on any thread."""
    is_closed: bool = False


def hear(connection: Any, listener: Listener) -> None:
    """For a connection of psycopg or psycopg2."""
    while not listener.is_closed:
        if callable(connection.notifies):
            for notification in connection.notifies(timeout=_GLANCE):
                listener.notify(notification.channel, notification.payload)
        elif select.select([connection], [], [], _GLANCE)[0]:
            connection.poll()
            while connection.notifies:
                notification = connection.notifies.pop()
                listener.notify(notification.channel, notification.payload)


async def hear_async(connection: Any, listener: Listener) -> None:
    """For a connection of psycopg or asyncpg. It ends by being cancelled."""
    if hasattr(connection, "notifies"):
        async for notification in connection.notifies():
            listener.notify(notification.channel, notification.payload)
    else:
        lost = asyncio.Event()
        connection.add_termination_listener(lambda _connection: lost.set())
        for channel in listener.channels:
            await connection.add_listener(channel, lambda _connection, _pid, name, text: listener.notify(name, text))
        await lost.wait()
    raise ConnectionError("the connection was closed")
