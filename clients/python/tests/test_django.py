"""A Django project, run by its own commands."""

import sys

from psycopg.conninfo import make_conninfo

from harness import PATIENCE, ROOT, environment, process, python

PROJECT = ROOT / "tests/django_project"


def variables(url, participant):
    return {"DJANGO_SETTINGS_MODULE": "settings", "DATABASE_URL": url, "PARTICIPANT": participant}


def test_the_test_database_gets_the_schema(island):
    done = python("-m", "django", "test", "ledger.checks", cwd=PROJECT, **variables(island.url, "ledger"))
    assert done.returncode == 0, done.stderr
    assert "Ran 2 tests" in done.stderr


def test_migrate_installs_the_schema(island):
    island.rows("CREATE DATABASE fresh")
    url = make_conninfo(island.url, dbname="fresh")
    program = """if True:
        import django, postack.django
        from django.core.management import call_command
        from django.db import connection, transaction
        django.setup()
        call_command("migrate", verbosity=0)
        with transaction.atomic():
            print(postack.django.get_client().post(connection, "bank", {}, id="first").id)
    """
    done = python("-c", program, cwd=PROJECT, **variables(url, "ledger"))
    assert done.stdout == "first\n", done.stderr


def test_the_worker_command_runs_handlers_that_use_the_orm_on_a_pool_of_one(shop, bank):
    bank.rows("CREATE TABLE ledger_entry (id text PRIMARY KEY)")
    ids = [shop.send("bank", "enter", b'"rent"') for _ in range(2)]
    command = [sys.executable, "-m", "django", "postack_worker", "ledger.handlers.worker", "--concurrency=2"]
    with process(*command, cwd=PROJECT, env=environment(POOL="1", **variables(bank.url, "bank"))) as worker:
        by_verdict = {bank.concluded(id).processing: id for id in ids}
        worker.terminate()
        assert worker.wait(PATIENCE) == 0
    assert by_verdict.keys() == {"OK", "REJECTED"}
    assert {row.id for row in bank.rows("SELECT id FROM ledger_entry")} == {"rent", by_verdict["OK"]}
