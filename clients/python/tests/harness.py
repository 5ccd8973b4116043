"""Real servers, and ways to wait for what happens on them."""

import os
import signal
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg.conninfo import make_conninfo
from psycopg.rows import namedtuple_row

ROOT = Path(__file__).parent.parent
PATIENCE = 60
"""The seconds after which a test gives up waiting. No test depends on anything being quick."""


def until(condition):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


def unique():
    return uuid.uuid4().hex


def environment(**variables):
    """For a Python process that imports this checkout's package."""
    return os.environ | {"PYTHONPATH": str(ROOT / "src")} | variables


def python(*arguments, cwd=None, **variables):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command, env=environment(**variables), cwd=cwd, capture_output=True, text=True, timeout=PATIENCE, check=False
    )


@contextmanager
def process(*command, **options):
    with subprocess.Popen(command, text=True, **options) as child:
        try:
            yield child
        finally:
            child.send_signal(signal.SIGINT)
            try:
                child.wait(PATIENCE)
            finally:
                child.kill()


class Database:
    """A participant's database, as its owner sees it."""

    def __init__(self, name, url):
        self.name = name
        self.url = url
        self.app_url = make_conninfo(url, user="app", password="app-secret")
        """For a role that has only the grants of a poster and a worker."""
        self.connection = psycopg.connect(url, autocommit=True, row_factory=namedtuple_row)

    def rows(self, sql, *values):
        cursor = self.connection.execute(sql, values or None)
        return cursor.fetchall() if cursor.description else []

    def value(self, sql, *values):
        return next((row[0] for row in self.rows(sql, *values)), None)

    def effects(self, id):
        return self.value("SELECT count(*) FROM effects WHERE id = %s", id)

    def posted(self, id):
        return next(iter(self.rows("SELECT * FROM postack.outbox WHERE id = %s", id)), None)

    def received(self, id, condition="true"):
        """Waits for a row of the inbox to meet a condition."""
        return until(lambda: self.rows(f"SELECT * FROM postack.inbox WHERE id = %s AND ({condition})", id))[0]

    def concluded(self, id):
        return self.received(id, "processing <> 'PENDING' OR delivery IN ('DEAD_LETTER', 'DEFERRED')")

    def send(self, consumer, type, payload=b"{}"):
        return self.value("SELECT postack.post(%s, %s::bytea, type => %s)", consumer, payload, type)

    def sessions(self, condition):
        sql = "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app'"
        return [row.pid for row in self.rows(f"{sql} AND ({condition})")]

    def cut(self):
        """Ends the connections of the role `app`. A blocked handler's goes last, so that no new `take` is cut off."""
        blocked = self.blocked()
        for pid in sorted(self.sessions("true"), key=blocked.__contains__):
            self.rows("SELECT pg_terminate_backend(%s, %s)", pid, PATIENCE * 1000)

    @contextmanager
    def locked(self):
        """Holds the lock that the statement `BLOCK` waits for."""
        self.rows("SELECT pg_advisory_lock(7)")
        try:
            yield
        finally:
            self.rows("SELECT pg_advisory_unlock(7)")

    def blocked(self):
        return self.sessions("wait_event = 'advisory'")


BLOCK = "SELECT pg_advisory_xact_lock_shared(7)"


def effect(message):
    return f"INSERT INTO effects VALUES ('{message.id}')"
