"""Each supported stack behind one blocking interface, so that a test is written once for all.

Handlers are written as `async def`. On a blocking stack they never suspend.
"""

import asyncio
import inspect
import threading
from contextlib import asynccontextmanager, contextmanager

import psycopg
import pytest
from django.db import connections, transaction
from psycopg.conninfo import conninfo_to_dict
from sqlalchemy import URL, create_engine, text
from sqlalchemy.ext.asyncio import async_sessionmaker, create_async_engine
from sqlalchemy.orm import sessionmaker

import postack
from harness import PATIENCE
from postack.testing import AsyncOutbox, Outbox


async def resolved(value):
    return await value if inspect.isawaitable(value) else value


def engine_url(url, driver):
    parts = conninfo_to_dict(url)
    return URL.create(
        f"postgresql+{driver}", parts["user"], parts.get("password"), parts["host"], int(parts["port"]), parts["dbname"]
    )


class BlockingStack:
    Worker, Outbox = postack.Worker, Outbox

    def call(self, value):
        if not inspect.iscoroutine(value):
            return value
        try:
            value.send(None)
        except StopIteration as finished:
            return finished.value
        raise AssertionError("a blocking stack has suspended")

    def adapt(self, handler):
        return lambda tx, message: self.call(handler(tx, message))

    def commit(self, work):
        with self.begin() as tx:
            return self.call(work(tx))

    @contextmanager
    def running(self, worker, **options):
        stop = threading.Event()
        thread = threading.Thread(target=worker.run, kwargs={"stop": stop, **options}, daemon=True)
        thread.start()
        try:
            yield stop.set
        finally:
            stop.set()
            thread.join(PATIENCE)
        assert not thread.is_alive()

    def close(self):
        pass


class AsyncStack:
    Worker, Outbox = postack.AsyncWorker, AsyncOutbox
    loop = None

    def call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop).result(PATIENCE)

    def adapt(self, handler):
        return handler

    def commit(self, work):
        async def in_transaction():
            async with self.begin() as tx:
                return await work(tx)

        return self.call(in_transaction())

    @contextmanager
    def running(self, worker, **options):
        stop = asyncio.Event()
        run = asyncio.run_coroutine_threadsafe(worker.run(stop=stop, **options), self.loop)
        try:
            yield lambda: self.loop.call_soon_threadsafe(stop.set)
        finally:
            self.loop.call_soon_threadsafe(stop.set)
            run.result(PATIENCE)

    def close(self):
        pass


class Psycopg(BlockingStack):
    def __init__(self, url, **options):
        self.client = postack.Client(url, **options)
        self.begin = lambda: psycopg.connect(url)

    async def execute(self, tx, sql):
        tx.execute(sql)


class AsyncPsycopg(AsyncStack):
    def __init__(self, url, **options):
        self.url = url
        self.client = postack.AsyncClient(url, **options)

    @asynccontextmanager
    async def begin(self):
        async with await psycopg.AsyncConnection.connect(self.url) as connection:
            yield connection

    async def execute(self, tx, sql):
        await tx.execute(sql)


class Alchemy(BlockingStack):
    def __init__(self, url, driver, *, sessions, **options):
        self.engine = create_engine(engine_url(url, driver), pool_size=1, max_overflow=0, **options)
        source = sessionmaker(self.engine) if sessions else self.engine
        self.client = postack.Client(source)
        self.begin = source.begin

    async def execute(self, tx, sql):
        tx.execute(text(sql))

    def close(self):
        self.engine.dispose()


class AsyncAlchemy(AsyncStack):
    def __init__(self, url, driver, *, sessions, **options):
        self.engine = create_async_engine(engine_url(url, driver), pool_size=1, max_overflow=0, **options)
        source = async_sessionmaker(self.engine) if sessions else self.engine
        self.client = postack.AsyncClient(source)
        self.begin = source.begin

    async def execute(self, tx, sql):
        await tx.execute(text(sql))

    def close(self):
        self.call(self.engine.dispose())


class Django(BlockingStack):
    def __init__(self, url):
        self.alias = "{user}@{dbname}".format_map(conninfo_to_dict(url))
        self.client = postack.Client(connections[self.alias])

    @contextmanager
    def begin(self):
        with transaction.atomic(self.alias):
            yield connections[self.alias]

    async def execute(self, tx, sql):
        with tx.cursor() as cursor:
            cursor.execute(sql)

    def close(self):
        connections.close_all()


STACKS = {
    "psycopg": Psycopg,
    "psycopg-async": AsyncPsycopg,
    "session-psycopg": lambda url, **more: Alchemy(url, "psycopg", sessions=True, **more),
    "connection-psycopg2": lambda url, **more: Alchemy(url, "psycopg2", sessions=False, **more),
    "async-session-asyncpg": lambda url, **more: AsyncAlchemy(url, "asyncpg", sessions=True, **more),
    "async-connection-psycopg": lambda url, **more: AsyncAlchemy(url, "psycopg", sessions=False, **more),
    "django": Django,
}


def only(*names):
    return pytest.mark.parametrize("connect", names, indirect=True)


both_kinds = only("psycopg", "psycopg-async")
"""For what differs between threads and tasks, but not between drivers."""


def worker_for(stack, type, handler):
    worker = stack.Worker(stack.client)
    worker.handle(type)(stack.adapt(handler))
    return worker
