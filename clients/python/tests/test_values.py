"""A value is carried whole, or refused by name."""

import enum
import re
from collections import namedtuple
from datetime import datetime
from decimal import Decimal
from uuid import UUID

import psycopg
import pytest

import postack
from harness import unique

CIRCLE = []
CIRCLE.append(CIRCLE)


@pytest.mark.parametrize(
    ("value", "encoded"),
    [
        (b"\x00\xff", b"\x00\xff"),
        (memoryview(b"view"), b"view"),
        ("é\0", '"é\\u0000"'.encode()),
        ([1, (2, 3)], b"[1,[2,3]]"),
        (2**70, b"1180591620717411303424"),
        (None, b"null"),
    ],
)
def test_bytes_go_as_they_are_and_the_rest_as_json(value, encoded):
    assert postack.ok(value).answer == encoded


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"a": [0, float("nan")]}, "the answer['a'][1] is nan"),
        ({1: "one"}, "has a key of type int"),
        ({"\ud800": 1}, "lone surrogate"),
        ("\udfff", "lone surrogate"),
        ({1, 2}, "of type set"),
        ([b"nested"], "of type bytes"),
        ({"total": Decimal("1.10")}, "the answer['total'] is of type Decimal"),
        (namedtuple("Point", "x")(1), "of type Point"),
        (CIRCLE, "contains itself"),
    ],
)
def test_what_json_would_change_is_refused(value, cause):
    with pytest.raises(postack.Invalid, match=re.escape(cause)):
        postack.ok(value)


@pytest.mark.parametrize(
    "payload", [b"", b"{", b"NaN", b"1e999", b'"\xff"', "1".encode("utf-16"), b"[" * 10**5], ids=len
)
def test_only_strict_json_is_read(payload):
    with pytest.raises(postack.BadPayload, match="not JSON"):
        postack.Message(producer="shop", id="1", payload=payload).json()


def test_json_can_keep_every_digit():
    digits = "0.10000000000000000000001"
    assert postack.ok(digits.encode()).json(parse_float=Decimal) == Decimal(digits)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"id": None}, "flush or save the row first"),
        ({"id": True}, "not bool"),
        ({"key": 1.5}, "key must be a str, an int or a UUID"),
        ({"id": "a\0b"}, "NUL"),
        ({"type": 7}, "type must be a str"),
        ({"metadata": {"n": 1}}, "metadata['n'] must be a str"),
        ({"not_before": datetime.fromisoformat("2030-01-01")}, "not_before has no time zone"),
        ({"expires_at": "tomorrow"}, "must be a datetime"),
    ],
)
def test_a_bad_option_is_refused_and_leaves_the_transaction_usable(island, options, cause):
    client = postack.Client(island.url)
    with psycopg.connect(island.url) as tx:
        with pytest.raises(postack.Invalid, match=re.escape(cause)):
            client.post(tx, "bank", {}, **options)
        receipt = client.post(tx, "bank", {})
    assert island.posted(receipt.id)


def test_a_misspelt_option_is_refused(island):
    with psycopg.connect(island.url) as tx, pytest.raises(TypeError, match="'expires'"):
        postack.Client(island.url).post(tx, "bank", {}, expires=None)


def test_integers_uuids_and_enums_become_text(island):
    kind = enum.Enum("Kind", {"CHARGE": "charge"}, type=str).CHARGE
    number, key = int(unique(), 16), UUID(unique())
    with psycopg.connect(island.url) as tx:
        postack.Client(island.url).post(tx, "bank", {}, id=number, key=key, type=kind)
    row = island.posted(str(number))
    assert (row.key, row.type) == (str(key), "charge")
