"""Finding the binary, and installing a schema with it."""

import sys

import psycopg
import pytest

import postack


def test_a_schema_of_any_name_is_installed_and_used(island):
    postack.migrate(island.url, participant="annex", schema="My-Schema")
    client = postack.Client(island.url, schema="My-Schema")
    with psycopg.connect(island.url) as tx:
        receipt = client.post(tx, "bank", {})
        client.cancel(tx, receipt.id)
    assert receipt.wait().reason == "cancelled"
    assert island.posted(receipt.id) is None


def test_the_binarys_refusal_is_passed_on(island):
    with pytest.raises(postack.PostackError, match="island"):
        postack.migrate(island.url, participant="another")


def test_the_binary_is_found_by_variable_then_beside_python_then_on_path(tmp_path, monkeypatch):
    for place in ("named", "beside", "path"):
        (tmp_path / place).mkdir()
        (tmp_path / place / "postack").write_text(f'#!/bin/sh\necho {place} "$@" >&2; exit 1')
        (tmp_path / place / "postack").chmod(0o755)
    monkeypatch.setenv("POSTACK_BIN", str(tmp_path / "named/postack"))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "beside/python"))
    monkeypatch.setenv("PATH", str(tmp_path / "path"))

    def failure():
        with pytest.raises(postack.PostackError) as raised:
            postack.migrate("password=secret", participant="shop")
        return str(raised.value)

    assert failure().endswith("named migrate --participant=shop --schema=postack")
    (tmp_path / "named/postack").unlink()
    assert "POSTACK_BIN is" in failure()
    monkeypatch.delenv("POSTACK_BIN")
    assert "beside migrate" in failure()
    (tmp_path / "beside/postack").unlink()
    assert "path migrate" in failure()
    (tmp_path / "path/postack").unlink()
    assert "install postack[cli]" in failure()
