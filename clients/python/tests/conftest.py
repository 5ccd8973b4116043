"""One `postack dev` for all tests. `shop` posts to `bank` and `hasty`, and `island` has no instance at all."""

import asyncio
import json
import os
import subprocess
import threading
from contextlib import ExitStack, closing

import django
import pytest
from django.conf import settings
from psycopg.conninfo import conninfo_to_dict

from harness import Database, process, unique
from stacks import STACKS, AsyncStack

INSTANCES = {
    "shop": "producer",
    "bank": "consumer --handler pull --max-attempts 1 --lease 5m",
    "hasty": "consumer --handler pull --lease 1s",
}


@pytest.fixture(scope="session")
def binary():
    return os.environ.get("POSTACK_BIN") or pytest.exit("set POSTACK_BIN to the postack binary", 2)


@pytest.fixture(scope="session")
def databases(binary):
    with ExitStack() as stack:
        dev = stack.enter_context(process(binary, "dev", "--json", *INSTANCES, "island", stdout=subprocess.PIPE))
        servers = read_json(dev.stdout)
        found = {name: Database(name, url) for name, url in servers["databases"].items()}
        found["shop"].rows("CREATE ROLE app LOGIN PASSWORD 'app-secret'")
        for database in found.values():
            stack.enter_context(closing(database.connection))
            database.rows("CREATE TABLE effects (id text); GRANT ALL ON effects TO app")
            database.rows("SELECT postack.grant_to('app', 'poster', 'worker')")
        for name, command in INSTANCES.items():
            urls = {"POSTACK_DATABASE_URL": found[name].url, "POSTACK_NATS_URL": servers["nats_url"]}
            stack.enter_context(process(binary, *command.split(), "--log-level=error", env=os.environ | urls))
        configure_django(url for database in found.values() for url in (database.url, database.app_url))
        yield found


def read_json(lines):
    text = ""
    for line in lines:
        text += line
        if text.count("{") == text.count("}"):
            return json.loads(text)
    raise AssertionError("postack dev did not start")


def configure_django(urls):
    aliases = {"default": {}}
    for parts in map(conninfo_to_dict, urls):
        aliases["{user}@{dbname}".format_map(parts)] = {
            "ENGINE": "django.db.backends.postgresql",
            "NAME": parts["dbname"],
            **{name.upper(): parts.get(name, "") for name in ("user", "password", "host", "port")},
        }
    settings.configure(DATABASES=aliases)
    django.setup()


@pytest.fixture
def shop(databases):
    return databases["shop"]


@pytest.fixture
def bank(databases):
    return databases["bank"]


@pytest.fixture
def island(databases):
    return databases["island"]


@pytest.fixture(scope="session", autouse=True)
def event_loop_thread():
    with closing(asyncio.new_event_loop()) as AsyncStack.loop:
        thread = threading.Thread(target=AsyncStack.loop.run_forever, daemon=True)
        thread.start()
        yield
        AsyncStack.loop.call_soon_threadsafe(AsyncStack.loop.stop)
        thread.join()


@pytest.fixture(params=STACKS)
def connect(request, databases):
    """Makes a stack for a URL. A test that uses it runs once for each stack, unless it is marked with `only`."""
    with ExitStack() as made:
        yield lambda url, **options: made.enter_context(closing(STACKS[request.param](url, **options)))


@pytest.fixture
def topic():
    """A type that no other test's worker takes."""
    return unique()
